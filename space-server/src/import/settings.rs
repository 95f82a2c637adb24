//! What a user can say about a file.

use encoding_rs::Encoding;

#[derive(clap::Args, Clone, Debug, Default)]
pub struct Settings {
    /// Each object or row is just the fields of an entry of this type
    #[arg(long = "type", value_name = "TYPE")]
    pub type_name: Option<String>,
    /// Take names and values as they are, whatever the space has seen
    #[arg(long)]
    pub exact: bool,
    /// Keep this field's values as text, as for codes that look like numbers; may be repeated
    #[arg(long, value_name = "FIELD")]
    pub text: Vec<String>,
    /// Round numbers that have more digits than a float can hold
    #[arg(long)]
    pub round: bool,
    /// As in windows-1251 or shift_jis [default: UTF-8, UTF-16, or for CSV windows-1252]
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    pub encoding: Option<&'static Encoding>,
    /// What stands between cells, as in ';' or tab [default: as the file shows]
    #[arg(long, alias = "delimiter", value_name = "CHAR", value_parser = parse_separator, help_heading = "CSV and TSV")]
    pub separator: Option<u8>,
    /// What stands before a number's fraction [default: as the file shows]
    #[arg(long, value_name = "MARK", help_heading = "CSV and TSV")]
    pub decimal: Option<Decimal>,
    /// The line with the columns' names [default: the first below any title]
    #[arg(long, value_name = "LINE", help_heading = "CSV and TSV")]
    pub header_line: Option<u64>,
}

#[derive(clap::ValueEnum, Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decimal {
    /// As in 1,234.5
    #[value(alias = ".")]
    Point,
    /// As in 1.234,5
    #[value(alias = ",")]
    Comma,
}

impl Settings {
    pub(super) fn is_about_a_table(&self) -> bool {
        self.separator.is_some() || self.decimal.is_some() || self.header_line.is_some()
    }
}

fn parse_encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    let spellings = [name.to_owned(), name.replace(['-', '_'], ""), name.replace("cp", "windows-")];
    let known =
        spellings.iter().find_map(|name| Encoding::for_label_no_replacement(name.as_bytes()));
    known.ok_or("give a name such as windows-1252, latin1, macintosh, shift_jis or gbk")
}

fn parse_separator(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | br"\t" => Ok(b'\t'),
        [one] if !b"\"\r\n".contains(one) => Ok(*one),
        _ => Err("give one ASCII character other than a quote, or `tab`"),
    }
}
