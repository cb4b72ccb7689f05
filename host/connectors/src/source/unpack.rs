//! From raw bytes to text that can be cut at ASCII marks: decompressed, and out of UTF-16 and its kin.
//!
//! What an input is comes from its first bytes and never from its name. Every layer passes `WouldBlock` on and can be
//! read again after it, so a stream may pause anywhere, even inside a character.

use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

const GZIP: &[u8] = b"\x1f\x8b";
const ZSTD: &[u8] = b"\x28\xb5\x2f\xfd";
/// The largest window that a zstd frame may ask for, as a power of two: that of `zstd --long`.
pub(super) const MAX_ZSTD_WINDOW_LOG: u32 = 27;
const MARKS: [&[u8]; 5] = [GZIP, ZSTD, b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff"];
const REFUSED: [(&[u8], &str); 7] = [
    (b"PK\x03\x04", "a zip archive or an Excel workbook; unpack it, or save it as CSV"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook; save it as CSV"),
    (b"PAR1\x15", "a Parquet file; export it as CSV or JSON lines"),
    (b"\xfd7zXZ", "compressed with xz; unpack it, or compress it with gzip or zstd"),
    (b"BZh91AY&", "compressed with bzip2; unpack it, or compress it with gzip or zstd"),
    (b"\xff\xfe\0\0", "in UTF-32; save it as UTF-8"),
    (b"\0\0\xfe\xff", "in UTF-32; save it as UTF-8"),
];

pub(super) type Reader = Box<dyn Read + Send>;

/// An input's text.
pub(super) struct Unpacked {
    pub text: Reader,
    /// Offsets in the text are offsets in the input.
    pub is_raw: bool,
    /// What the text is now in, if that is known: UTF-8, or an encoding of one byte a character.
    pub encoding: Option<&'static Encoding>,
}

/// Looks at the start of `raw`. If too little has arrived to tell, it calls `wait`, whose error it passes on.
pub(super) fn unpack(
    raw: Reader,
    stated: Option<&'static Encoding>,
    wait: &mut dyn FnMut() -> io::Result<()>,
) -> io::Result<Unpacked> {
    let (mut start, mut text) = peek(raw, wait)?;
    let is_packed = start.starts_with(GZIP) || start.starts_with(ZSTD);
    if start.starts_with(GZIP) {
        (start, text) = peek(Box::new(flate2::read::MultiGzDecoder::new(text)), wait)?;
    } else if start.starts_with(ZSTD) {
        let mut decoder = zstd::Decoder::new(text)?;
        decoder.window_log_max(MAX_ZSTD_WINDOW_LOG)?;
        (start, text) = peek(Box::new(decoder), wait)?;
    }
    if let Some((_, what)) = REFUSED.iter().find(|(mark, _)| start.starts_with(mark)) {
        return Err(io::Error::new(ErrorKind::InvalidData, format!("it is {what}")));
    }
    let unmarked = match start[..] {
        [1..=255, 0, 1..=255, 0, ..] => Some(UTF_16LE),
        [0, 1..=255, 0, 1..=255, ..] => Some(UTF_16BE),
        _ => None,
    };
    Ok(match Encoding::for_bom(&start).map(|(marked, _)| marked).or(stated).or(unmarked) {
        Some(encoding) if encoding != UTF_8 && !encoding.is_single_byte() => {
            let decoder = Some(encoding.new_decoder_without_bom_handling());
            let text = Transcoder { raw: BufReader::new(text), decoder, ready: Cursor::default() };
            Unpacked { text: Box::new(text), is_raw: false, encoding: Some(UTF_8) }
        }
        encoding => Unpacked { text, is_raw: !is_packed, encoding },
    })
}

/// The first few bytes, and a reader that still starts with them. A short line is not held back for more.
fn peek(mut raw: Reader, wait: &mut dyn FnMut() -> io::Result<()>) -> io::Result<(Vec<u8>, Reader)> {
    let (mut start, mut count) = ([0; 8], 0);
    while count == 0 || MARKS.iter().any(|mark| mark.len() > count && mark.starts_with(&start[..count])) {
        match raw.read(&mut start[count..]) {
            Ok(0) => break,
            Ok(more) => count += more,
            Err(error) if error.kind() == ErrorKind::WouldBlock => wait()?,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok((start[..count].to_vec(), Box::new(Cursor::new(start[..count].to_vec()).chain(raw))))
}

/// Gives UTF-8. What is malformed becomes a byte that UTF-8 does not allow, which makes its record a bad one.
struct Transcoder {
    raw: BufReader<Reader>,
    /// None after the end.
    decoder: Option<Decoder>,
    ready: Cursor<Vec<u8>>,
}

impl Read for Transcoder {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.ready.read(out)?;
            let Some(decoder) = self.decoder.as_mut().filter(|_| count == 0) else { return Ok(count) };
            let raw = self.raw.fill_buf()?;
            let is_last = raw.is_empty();
            self.ready.set_position(0);
            let text = self.ready.get_mut();
            text.clear();
            let mut rest = raw;
            loop {
                let start = text.len();
                text.resize(start + (3 * rest.len() + 16).min(1024), 0);
                let (result, read, written) =
                    decoder.decode_to_utf8_without_replacement(rest, &mut text[start..], is_last);
                text.truncate(start + written);
                rest = &rest[read..];
                match result {
                    DecoderResult::InputEmpty => break,
                    DecoderResult::Malformed(..) => text.push(0xff),
                    DecoderResult::OutputFull => {}
                }
            }
            let used = raw.len();
            self.raw.consume(used);
            if is_last {
                self.decoder = None;
            }
        }
    }
}
