//! The simple text protocol.

use super::Harness;

#[test]
fn a_value_is_put_read_taken_and_deleted() {
    let client = Harness::new().text();
    client.says("GET k\nPUT k v\nGET k\nPUT k né\r\nGET k\r\n").hears("ENOTFOUND\nOK\nOK v\nOK\nOK né\n");
    client.says("TAKE k\nTAKE k\n").hears("OK né\nENOTFOUND\n");
    client.says("PUT k v\nDEL k\nDEL k\n").hears("OK\nOK\nENOTFOUND\n");
    client.says("STATS\n").hears("OK PUTS=3 DELS=2 GETS=3 TAKES=2 KEYS=0\n");
}

#[test]
fn a_malformed_line_gets_einval_and_is_not_counted() {
    let client = Harness::new().text();
    let unknown = ["", "\r", "get k", "GETk", "FETCH k", " GET k"];
    let miscounted = ["GET", "GET a b", "PUT k", "PUT k a b", "DEL", "TAKE", "STATS now"];
    let misspaced = ["GET ", "GET  k", "GET k ", "PUT k ", "GET\tk", "PUT k a\x01", "PUT \x7f v", "GET k\r\r"];
    for line in [&unknown[..], &miscounted, &misspaced].concat() {
        client.says(format!("{line}\n")).hears("EINVAL\n");
    }
    client.says("STATS\n").hears("OK PUTS=0 DELS=0 GETS=0 TAKES=0 KEYS=0\n");
}

#[test]
fn a_line_that_is_too_long_gets_one_einval_and_is_skipped() {
    let client = Harness::new().text();
    let put = |line_len: usize| format!("PUT k {}\n", "v".repeat(line_len - 7));
    client.says(put(2048)).hears("OK\n");
    client.says(put(2049) + "DEL k\n").hears("EINVAL\nOK\n");
    client.says("x".repeat(100_000)).hears("EINVAL\n");
    client.says("PUT k v\nGET k\n").hears("ENOTFOUND\n");
}

#[test]
fn a_value_that_does_not_fit_a_line_is_refused_and_kept() {
    let larder = Harness::new();
    let (client, longest) = (larder.text(), "v".repeat(2044));
    let unprintable = ["\\x01", "a\\nb", "\\x7f", "\\xff"].map(|value| (value, "EBINARY"));
    for (value, error) in unprintable.into_iter().chain([(&*format!("{longest}v"), "EBIG")]) {
        larder.resp().says(format!("SET k \"{value}\"")).hears("+OK\r\n");
        client.says("GET k\nTAKE k\nDEL k\n").hears(format!("{error}\n{error}\nOK\n"));
    }
    for value in ["two words", "", &longest] {
        larder.resp().says(format!("SET k \"{value}\"")).hears("+OK\r\n");
        client.says("GET k\n").hears(format!("OK {value}\n"));
    }
    client.says("STATS\n").hears("OK PUTS=0 DELS=5 GETS=8 TAKES=5 KEYS=1\n");
}

#[test]
fn a_full_server_says_eoom_and_goes_on() {
    Harness::full().text().says("PUT other v\nGET k\n").hears("EOOM\nOK v\n");
}
