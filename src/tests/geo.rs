//! The geospatial commands. The expected numbers are those that Redis 8 gives.

use super::harness::Harness;
use super::shorthand::resp;

const CAPITALS: &str = "GEOADD g -0.1276 51.5072 london 2.3522 48.8566 paris 13.405 52.52 berlin";

#[test]
fn a_place_is_a_score() {
    let client = Harness::new().resp();
    client.says(CAPITALS).says("ZSCORE g london").says("GEOHASH g london rome");
    client.hears(resp(":3 2163557714838307 [gcpvj0e54w0 nil]"));
    client.says("GEOPOS g paris rome").hears(resp("[[2.35219806432724 48.8565995303493] nils]"));
    client.says("GEODIST g london paris KM").says("GEODIST g london rome").hears(resp("343.6268 nil"));
    client.says("GEOADD g NX CH 0 0 london").says("GEOADD g XX CH 0 0 london 0 0 rome").hears(resp(":0 :1"));
    client.says("GEOADD g 0 86 pole").hears("-ERR invalid longitude,latitude pair 0.000000,86.000000\r\n");
    client.says("HELLO 3").reply();
    client.says("GEOPOS g paris").hears("*1\r\n*2\r\n,2.35219806432724\r\n,48.8565995303493\r\n");
}

#[test]
fn searches_find_what_is_in_a_circle_or_a_box() {
    let client = Harness::new().resp();
    client.says(CAPITALS).says("GEOSEARCH g FROMMEMBER paris BYRADIUS 900 km").hears(resp(":3 [paris berlin london]"));
    client.says("GEOSEARCH g FROMLONLAT 0 50 BYBOX 400 400 km ASC").hears(resp("[london paris]"));
    client.says("GEORADIUSBYMEMBER_RO g paris 900 km DESC COUNT 1 WITHDIST").hears(resp("[[berlin 877.7111]]"));
    client.says("GEORADIUS g 13 52 1e300 mi COUNT 1").says("GEORADIUS none 0 0 1 m").hears(resp("[berlin] []"));
    client.says("GEORADIUS g 0 0 1 m ANY").hears("-ERR the ANY argument requires COUNT argument\r\n");
}

#[test]
fn a_search_can_store_places_or_distances() {
    let client = Harness::new().resp();
    client.says(CAPITALS).says("GEORADIUS g 0 51 99 km STORE t").says("GEOHASH t london");
    client.hears(resp(":3 :1 [gcpvj0e54w0]"));
    client.says("GEOSEARCHSTORE t g FROMMEMBER paris BYRADIUS 400 km STOREDIST").hears(":2\r\n");
    client.says("ZRANGE t 343 344 BYSCORE").hears(resp("[london]"));
    client.says("GEORADIUS g 0 0 1 m STORE t").says("EXISTS t").hears(resp(":0 :0"));
}

#[test]
fn a_polygon_holds_what_lies_between_its_edges() {
    let client = Harness::new().resp();
    client.says("GEOADD g 1 1 a 2 2 b 4 4 c").says("GEOSEARCH g BYPOLYGON 3 0 0 5 0 0 5 ASC WITHDIST");
    client.hears(resp(":3 [[b 52215.9234] [a 105054.1987]]"));
    client.says("GEOSEARCHSTORE t g BYPOLYGON 5 0 0 5 0 5 5 3 1 0 5").says("ZRANGE t 0 -1").hears(resp(":2 [a b]"));
    // The mean of these vertices is on the far side of the earth, and that of the next is beyond the grid.
    client.says("GEOSEARCH g BYPOLYGON 4 -179 0 179 0 179 1.5 -179 1.5").hears(resp("[a]"));
    client.says("GEOADD g 0 84.5 d").says("GEOSEARCH g BYPOLYGON 4 -99 84 99 84 99 85 -99 85").hears(resp(":1 [d]"));
    client.says("GEOSEARCH g BYPOLYGON 4 0 0 5 0 0 5");
    client.hears("-ERR GEOSEARCH BYPOLYGON must have at least 3 vertices\r\n");
    client.says("GEOSEARCH g FROMMEMBER a BYPOLYGON 3 0 0 5 0 0 5").hears("-ERR syntax error\r\n");
}
