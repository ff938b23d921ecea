//! The encoding of values in a label: little-endian numbers, and counts in front of sequences.

use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;

pub trait Wire: Sized {
    fn put(&self, out: &mut Vec<u8>);
    /// `None` if `input` ends too soon or makes no sense.
    fn take(input: &mut &[u8]) -> Option<Self>;
}

/// Encodes a struct as its fields, in the order given.
macro_rules! wire_struct {
    ($name:ty { $($field:tt),* }) => {
        impl $crate::label::wire::Wire for $name {
            fn put(&self, out: &mut alloc::vec::Vec<u8>) {
                $(self.$field.put(out);)*
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                Some(Self { $($field: $crate::label::wire::Wire::take(input)?,)* })
            }
        }
    };
}

/// Encodes an enum as a one-byte tag, and then the fields of that variant.
macro_rules! wire_enum {
    ($name:ty { $($tag:literal => $variant:ident { $($field:tt: $binding:ident),* },)* }) => {
        impl $crate::label::wire::Wire for $name {
            fn put(&self, out: &mut alloc::vec::Vec<u8>) {
                match self {
                    $(Self::$variant { $($field: $binding),* } => {
                        out.push($tag);
                        $($binding.put(out);)*
                    })*
                }
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                match u8::take(input)? {
                    $($tag => Some(Self::$variant { $($field: $crate::label::wire::Wire::take(input)?),* }),)*
                    _ => None,
                }
            }
        }
    };
}

pub(crate) use {wire_enum, wire_struct};

macro_rules! wire_number {
    ($($number:ty),*) => {$(
        impl Wire for $number {
            fn put(&self, out: &mut Vec<u8>) {
                out.extend_from_slice(&self.to_le_bytes());
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                Wire::take(input).map(Self::from_le_bytes)
            }
        }
    )*};
}

wire_number!(u8, u16, u32, u64);

impl<const N: usize> Wire for [u8; N] {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        input.split_off(..N)?.try_into().ok()
    }
}

impl Wire for bool {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(u8::from(*self));
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Some(u8::take(input)? != 0)
    }
}

impl<T: Wire> Wire for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        if bool::take(input)? { T::take(input).map(Some) } else { Some(None) }
    }
}

impl<T: Wire> Wire for Vec<T> {
    /// The limits on what a label holds keep every count far below 65,536.
    fn put(&self, out: &mut Vec<u8>) {
        (self.len() as u16).put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let mut values = (0..u16::take(input)?).map(|_| T::take(input)).collect::<Option<Self>>()?;
        values.shrink_to_fit();
        Some(values)
    }
}

impl Wire for String {
    fn put(&self, out: &mut Vec<u8>) {
        (self.len() as u16).put(out);
        out.extend_from_slice(self.as_bytes());
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let len = usize::from(u16::take(input)?);
        str::from_utf8(input.split_off(..len)?).ok().map(Self::from)
    }
}

impl<T: Wire> Wire for Rc<T> {
    fn put(&self, out: &mut Vec<u8>) {
        T::put(self, out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        T::take(input).map(Self::new)
    }
}
