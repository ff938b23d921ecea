#!/bin/busybox sh
# The Linux guest's first process: runs each script that arrives on the serial port.
/bin/busybox --install -s /bin
export PATH=/usr/sbin:/bin DM_DISABLE_UDEV=1 MDADM_NO_UDEV=1 MDADM_NO_SYSTEMCTL=1
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
echo /bin/modprobe >/proc/sys/kernel/modprobe

# Drivers for the PCI functions, then for what they turn out to have on them.
for bus in pci virtio; do
    modprobe -q -a $(cat /sys/bus/$bus/devices/*/modalias 2>/dev/null | sort -u) 2>/dev/null
done
for nic in /sys/class/net/*; do
    ip link set "${nic##*/}" up
done

cat >/bin/await <<'END'
#!/bin/sh
for _ in $(seq 600); do
    "$@" >/dev/null 2>&1 && exit 0
    sleep 0.2
done
exec "$@"
END
chmod +x /bin/await

stty -echo
echo @@ready
script=
while IFS= read -r line; do
    if [ "$line" = @@run ]; then
        sh -ec "$script" </dev/null 2>&1
        echo "@@status $?"
        script=
    else
        script="$script$line
"
    fi
done
