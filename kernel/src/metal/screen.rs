//! The monitor, as a grid of characters in VGA's text mode or on the loader's framebuffer.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;
use core::fmt::{self, Write};
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use cairn_boot::{Display, Framebuffer};
use font8x8::legacy::BASIC_LEGACY as GLYPHS;

use crate::memory::{self, WRITE_COMBINING};
use crate::port::Port;

const TEXT_CELLS: *mut u16 = 0xb8000 as *mut u16;
const TEXT_SIZE: (usize, usize) = (80, 25);
const GREY_ON_BLACK: u16 = 0x0700;
/// The 8 by 8 glyphs are drawn twice as high as wide.
const GLYPH_SIZE: (usize, usize) = (8, 16);
/// On a wide monitor the glyphs grow, so that there are between one and two times this many columns.
const MIN_COLUMNS: usize = 100;

static SURFACE: AtomicPtr<Surface> = AtomicPtr::new(core::ptr::null_mut());

/// Invariant: the memory of all its cells is mapped, and belongs to the display.
enum Surface {
    Text,
    Pixels { framebuffer: Framebuffer, scale: usize },
}

impl Surface {
    fn open(display: Display) -> Option<Self> {
        match display {
            Display::Text => {
                let blank = GREY_ON_BLACK | u16::from(b' ');
                // SAFETY: a PC has either an adapter or nothing at this address.
                let has_adapter = unsafe {
                    TEXT_CELLS.write_volatile(blank);
                    TEXT_CELLS.read_volatile() == blank
                };
                const HIDE_CURSOR: u16 = 0x200a;
                has_adapter.then(|| Port::<u16>::new(0x3d4).write(HIDE_CURSOR)).map(|()| Self::Text)
            }
            Display::Framebuffer(framebuffer) => {
                let Framebuffer { address, pitch_bytes, width, height, bytes_per_pixel } = framebuffer;
                if u64::from(width) * u64::from(bytes_per_pixel) > pitch_bytes.into() {
                    return None;
                }
                let end = address.checked_add(u64::from(pitch_bytes) * u64::from(height))?;
                memory::map(address..end, WRITE_COMBINING)?;
                Some(Self::Pixels {
                    framebuffer,
                    scale: (width as usize / GLYPH_SIZE.0 / MIN_COLUMNS).max(1),
                })
            }
            Display::None => None,
        }
    }

    /// Columns and rows.
    fn size(&self) -> (usize, usize) {
        match *self {
            Self::Text => TEXT_SIZE,
            Self::Pixels { framebuffer, scale } => (
                framebuffer.width as usize / GLYPH_SIZE.0 / scale,
                framebuffer.height as usize / GLYPH_SIZE.1 / scale,
            ),
        }
    }

    /// Cells are counted along each row in turn. One past the last is not drawn.
    fn draw(&self, cell: usize, character: u8) {
        let (columns, rows) = self.size();
        if cell >= columns * rows {
            return;
        }
        let character = if character.is_ascii_graphic() { character } else { b' ' };
        let Self::Pixels { framebuffer, scale } = *self else {
            // SAFETY: the cell is on the screen.
            return unsafe { TEXT_CELLS.add(cell).write_volatile(GREY_ON_BLACK | u16::from(character)) };
        };
        let (width, height) = (GLYPH_SIZE.0 * scale, GLYPH_SIZE.1 * scale);
        let (pitch, pixel_bytes) =
            (framebuffer.pitch_bytes as usize, usize::from(framebuffer.bytes_per_pixel));
        let corner = framebuffer.address as usize
            + cell / columns * height * pitch
            + cell % columns * width * pixel_bytes;
        for y in 0..height {
            let dots = GLYPHS[usize::from(character)][y * 8 / height];
            for x in 0..width {
                // All ones is white and all zeros black, whatever the order of the colours.
                let shade = if dots >> (x / scale) & 1 != 0 { u32::MAX } else { 0 };
                let pixel = (corner + y * pitch + x * pixel_bytes) as *mut u8;
                // SAFETY: the pixel is in a cell on the screen, and a word is written only where aligned.
                unsafe {
                    if pixel_bytes == 4 && pixel.cast::<u32>().is_aligned() {
                        pixel.cast::<u32>().write_volatile(shade);
                    } else {
                        (0..pixel_bytes).for_each(|byte| pixel.add(byte).write_volatile(shade as u8));
                    }
                }
            }
        }
    }
}

/// Video memory is slow, so only changed cells are drawn, a row on each turn of the main loop.
pub struct Screen {
    surface: &'static Surface,
    pub columns: usize,
    pub rows: usize,
    shown: Vec<u8>,
    wanted: Vec<u8>,
    next_row: usize,
}

impl Screen {
    /// `None` if the machine has no display.
    pub fn open(display: Display) -> Option<Self> {
        let surface: &Surface = Box::leak(Box::new(Surface::open(display)?));
        SURFACE.store(core::ptr::from_ref(surface).cast_mut(), Relaxed);
        let (columns, rows) = surface.size();
        let (shown, wanted) = (vec![0; columns * rows], vec![b' '; columns * rows]);
        (!shown.is_empty()).then_some(Self { surface, columns, rows, shown, wanted, next_row: 0 })
    }

    pub fn set(&mut self, lines: &[String]) {
        self.wanted.fill(b' ');
        for (row, line) in self.wanted.chunks_mut(self.columns).zip(lines) {
            row.iter_mut().zip(line.bytes()).for_each(|(cell, character)| *cell = character);
        }
        self.next_row = 0;
    }

    /// Draws the next row. Returns false if there was none left.
    #[inline]
    pub fn draw_row(&mut self) -> bool {
        if self.next_row == self.rows {
            return false;
        }
        for cell in self.next_row * self.columns..(self.next_row + 1) * self.columns {
            if core::mem::replace(&mut self.shown[cell], self.wanted[cell]) != self.wanted[cell] {
                self.surface.draw(cell, self.wanted[cell]);
            }
        }
        self.next_row += 1;
        true
    }
}

/// Writes over the top of the screen without allocating, and says whether there is a screen.
pub fn show_last_words(words: fmt::Arguments<'_>) -> bool {
    struct Cursor(&'static Surface, usize);

    impl Write for Cursor {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            text.bytes().zip(self.1..).for_each(|(character, cell)| self.0.draw(cell, character));
            self.1 += text.len();
            Ok(())
        }
    }

    // SAFETY: `Screen::open` stores a shared, static reference.
    let Some(surface) = (unsafe { SURFACE.load(Relaxed).as_ref() }) else { return false };
    write!(Cursor(surface, 0), "{words}{:1$}", "", 2 * surface.size().0).is_ok()
}
