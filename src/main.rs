mod values;
mod varint;

fn main() {}
