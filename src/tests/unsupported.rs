//! Redis features that Larder lacks: commands that it refuses, and settings that it stores without effect.

use super::harness::Harness;
use super::shorthand::resp;

#[test]
fn a_missing_feature_is_named() {
    let client = Harness::new().resp();
    for (command, feature) in [("MODULE LOAD m.so", "modules"), ("CLUSTER SLOTS", "cluster support")] {
        let reply = client.says(command).reply();
        assert!(reply.starts_with("-ERR") && reply.contains(feature), "{reply}");
    }
    client.says("MODULE LIST").hears(resp("[]"));
}

#[test]
fn a_setting_without_effect_is_remembered_under_both_its_names() {
    let client = Harness::new().resp();
    client.says("CONFIG SET hash-max-ziplist-entries 7 list-max-listpack-size -5").hears("+OK\r\n");
    client.says("CONFIG GET hash-max-*-entries");
    client.hears(resp("[hash-max-listpack-entries 7 hash-max-ziplist-entries 7]"));
    assert!(client.says("CONFIG SET activerehashing perhaps").reply().starts_with("-ERR CONFIG SET failed"));
}
