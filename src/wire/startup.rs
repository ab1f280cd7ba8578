//! The first packet of a connection, which has no tag.

use std::io;

use super::{Malformed, Peer, Reader};

/// As in PostgreSQL.
const MAX_PACKET_BYTES: usize = 10_000;

pub const VERSION_3_0: u32 = 3 << 16;
pub const VERSION_3_2: u32 = VERSION_3_0 | 2;
pub(super) const CANCEL: u32 = 80_877_102;
pub(super) const TLS: u32 = 80_877_103;
const GSS: u32 = 80_877_104;

pub enum Packet {
    Startup {
        version: u32,
        parameters: Vec<(String, String)>,
    },
    /// The process id and secret of the connection to interrupt.
    Cancel(Vec<u8>),
    Tls,
    Gss,
}

impl Packet {
    pub async fn read(peer: &mut Peer) -> io::Result<Self> {
        loop {
            let mut reader = Reader(peer.unread());
            if let Ok(length) = reader.number().map(|length| length as usize) {
                if !(8..=MAX_PACKET_BYTES).contains(&length) {
                    return Err(Malformed("invalid length of startup packet").into());
                }
                if let Ok(body) = reader.bytes(length - 4) {
                    let packet = Self::decode(body)?;
                    peer.consume(length);
                    return Ok(packet);
                }
            }
            peer.read_more().await?;
        }
    }

    fn decode(body: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(body);
        let version = match reader.number()? {
            CANCEL => return Ok(Self::Cancel(reader.0.to_vec())),
            TLS => return Ok(Self::Tls),
            GSS => return Ok(Self::Gss),
            version if version >> 16 == 3 => version,
            _ => return Err(Malformed("unsupported frontend protocol: the proxy supports 3.0 to 3.2")),
        };
        let mut text = || {
            String::from_utf8(reader.string()?.to_vec()).map_err(|_| Malformed("the startup packet is not in UTF-8"))
        };
        let mut parameters = Vec::new();
        loop {
            match text()? {
                name if name.is_empty() => return Ok(Self::Startup { version, parameters }),
                name => parameters.push((name, text()?)),
            }
        }
    }
}

pub(super) fn write(out: &mut Vec<u8>, code: u32, body: &[u8]) {
    out.extend((body.len() as u32 + 8).to_be_bytes());
    out.extend(code.to_be_bytes());
    out.extend(body);
}

/// The settings in the parameter `options`, or the word that is not `-c name=value` or `--name=value`.
pub fn split_options(options: &str) -> Result<Vec<(String, String)>, String> {
    let (mut words, mut characters) = (vec![String::new()], options.chars());
    while let Some(character) = characters.next() {
        match (character, words.last_mut()) {
            (_, _) if character.is_ascii_whitespace() => words.push(String::new()),
            ('\\', Some(word)) => word.extend(characters.next()),
            (_, word) => word.into_iter().for_each(|word| word.push(character)),
        }
    }
    let (mut words, mut settings) = (words.into_iter().filter(|word| !word.is_empty()), Vec::new());
    while let Some(word) = words.next() {
        let setting = if word == "-c" {
            words.next()
        } else {
            word.strip_prefix("--").or(word.strip_prefix("-c")).map(Into::into)
        };
        let (name, value) = setting.as_ref().and_then(|setting| setting.split_once('=')).ok_or(word)?;
        settings.push((name.replace('-', "_"), value.to_owned()));
    }
    Ok(settings)
}

/// A setting as it is written in `options`. `None` if PostgreSQL would read another name there: it ends a name at
/// `=` and turns `-` into `_`, so `role=a.b` or `xds.user-id` would set what the client may not.
pub(super) fn as_option(name: &str, value: &[u8]) -> Option<Vec<u8>> {
    if name.contains(['=', '-']) {
        return None;
    }
    let (setting, mut option) = ([name.as_bytes(), b"=", value].concat(), b"-c ".to_vec());
    for (index, &byte) in setting.iter().enumerate() {
        // Some systems take these two for spaces, also as parts of a character. To escape one spoils the UTF-8 for an
        // endpoint that reads it, so that is done only where another option could start.
        let could_split = matches!(byte, 0x85 | 0xA0) && setting.get(index + 1) == Some(&b'-');
        if matches!(byte, b'\\' | b' ' | b'\t'..=b'\r') || could_split {
            option.push(b'\\');
        }
        option.push(byte);
    }
    Some(option)
}

#[cfg(test)]
mod tests {
    #[test]
    fn options_split_as_in_postgresql() {
        let settings = super::split_options(r" -c a=1 -cb=x\ y --c-d=e=f").unwrap();
        assert_eq!(
            settings,
            [("a", "1"), ("b", "x y"), ("c_d", "e=f")].map(|(name, value)| (name.into(), value.into()))
        );
        assert_eq!(super::split_options("-c a=1 -P"), Err("-P".into()));
    }

    #[test]
    fn an_option_is_read_as_one_setting_in_any_locale() {
        assert_eq!(super::as_option("a.b", br"x \y").unwrap(), br"-c a.b=x\ \\y");
        assert_eq!(super::as_option("a.b", "àà-c".as_bytes()).unwrap(), b"-c a.b=\xC3\xA0\xC3\\\xA0-c");
        assert_eq!([super::as_option("role=a.b", b"x"), super::as_option("xds.user-id", b"x")], [None, None]);
    }
}
