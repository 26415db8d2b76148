use proptest::prelude::*;

use super::*;

fn parse_trace(text: &str) -> Trace {
    parse(text.as_bytes()).unwrap_or_else(|error| panic!("{text:?}: {error:?}"))
}

#[test]
fn schedule_parses_identically_in_every_format() {
    let changes = [(0, 64_000), (1500, 1_250_000), (4000, 0)];
    let changes = changes.map(|(ms, rate)| (Duration::from_millis(ms), BitRate(rate)));
    let expected = Trace {
        capacity: Capacity::from_schedule(BitRate(64_000), changes),
        conditions: Conditions::default(),
        warnings: Vec::new(),
    };
    for text in [
        "0,64000\n1500,1250000\n4000,0",
        "\u{FEFF}time,rate\r\n0,64000\r\n\r\n1500,1250000\r\n,\r\n4000,0\r\n",
        "0,64000\r1500,1250000\r4000,0\r",
        "sep=;\nRates in 5 s, by day;;\n;;\nTime (s);Rate (Mbit/s);\n0;0,064;\n1,5;1,25;\n4;0;\n",
        "Run,7\ntime_ms,bit/s\n0,\"64,000\"\n\"1,500\",\"1,250,000\"\n\"4,000\",0\n",
        "0;64.000\n1.500;1.250.000\n4.000;0\n",
        "0\t64\u{A0}000\n1 500\t1.25E+06\n4000.00\t0\n",
        "# a comment\n  0     64000\n  1500  1250000\n  4000  0\n",
        ",kbps,note,timeSeconds\n0,64,start,0\n1,1250,,1.500\n2,0,tunnel,4\n",
        "time,rate\ns,kbit/s\n0,64\n1.5,1250\n4,0\n",
        "ms,kB/s\n0,8\n1500,156.25\n4000,0\n",
        "ms,rate (KiB/s)\n0,7.8125\n1500,152.587890625\n4000,0\n",
        "Capacity in Mbit/s\n0,64000\n1500,1250000\n4000,0",
        "2024-01-11\n5 min\ntime,rate\n0,64000\n1500,1250000\n4000,0",
        "start,0,64000\nopen road,1500,1250000\ntunnel,4000,0",
        "place;time_s;kbps\nstart;0;64\nroad;1,5;1250\ntunnel;4;0",
        "0s,64 kbit/s\n1500ms,1.25Mbps\n4 s,0 bit/s",
        "1700000000.5,64000\n1700000002,1250000\n1700000004.5,0",
        "45302.5,64000\n45302.5000173611,1250000\n45302.5000462963,0",
        "timestamp,bps\n1700000000000,64000\n1700000001500,1250000\n1700000004000,0",
        "2024-01-11 23:59:58,64000\n2024-01-11 23:59:59.5,1250000\n2024-01-12 00:00:02,0",
        "2024-03-31T01:59:58+01:00,64000\n2024-03-31T00:59:59.5Z,1250000\n2024-03-31T03:00:02+02:00,0",
        "01/02/2024 23:59:58;64000\n01/02/2024 23:59:59.5;1250000\n02/02/2024 00:00:02;0",
        "2/1/24 11:59:58 PM,64000\n2/1/24 11:59:59.5 PM,1250000\n2/2/24 12:00:02 AM,0",
        "2024-07-11 23:59:58 CDT,64000\n2024-07-11 23:59:59.5 CDT,1250000\n2024-07-12 00:00:02 CDT,0",
        "11/3/2024 1:59:58 AM CDT,64000\n11/3/2024 1:59:59.5 AM CDT,1250000\n11/3/2024 1:00:02 AM CST,0",
        "10:00:00 JST,64000\n10:00:01.5 JST,1250000\n10:00:04 JST,0",
        "0:00:00,64000\n0:00:01.5,1250000\n0:00:04,0",
        "time_s,throughput_mbps,cwnd_kb\n0,0.064,80\n1.5,1.25,90\n4,0,10",
        "time_s,bytes_sent,kB/s\n0,7,8\n1.5,8,156.25\n4,9,0",
        "date,time,rate\n2024-01-11,23:59:58,64000\n2024-01-11,23:59:59.5,1250000\n2024-01-12,00:00:02,0",
        r#"[{"time_s": 0, "kbps": 64}, {"time_s": 1.5, "kbps": "1250"}, {"kbps": 0, "time_s": 4}]"#,
    ] {
        assert_eq!(parse_trace(text), expected, "{text:?}");
        let with_bom = format!("\u{FEFF}{}", text.trim_start_matches('\u{FEFF}'));
        let utf16: Vec<u8> = with_bom.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(parse(&utf16).unwrap(), expected, "{text:?} in UTF-16");
    }
}

#[test]
fn utf16_requires_a_byte_order_mark() {
    let text = "0,64000\n1500,32000\n";
    for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
        let encode = |text: &str| Vec::from_iter(text.encode_utf16().flat_map(to_bytes));
        let with_bom = encode(&format!("\u{FEFF}{text}"));
        assert_eq!(parse(&with_bom).unwrap(), parse_trace(text));
        let (_, error) = parse(&encode(text)).unwrap_err();
        assert!(error.to_string().contains("byte-order mark"), "{error}");
    }
}

#[test]
fn mahimahi_trace_parses_identically_in_every_format() {
    for text in [
        "0\n48\n48\n1 056\n",
        "0\n48\n48\n\"1,056\"\n",
        "\u{FEFF}Uplink, driving\r\n\r\ntime (ms)\r\n0\r\n48\r\n48\r\n1056\r\n\r\n",
        "0;;\n48,0;;\n48,0;;\n1.056,0;;\n",
        "0\n48\n48\n1 056\n",
    ] {
        assert_eq!(
            parse_trace(text).capacity,
            Capacity::from_opportunities(vec![0, 48, 48, 1056]),
            "{text:?}"
        );
    }
}

#[test]
fn invalid_trace_reports_line_and_cause() {
    for (text, line, expected_error) in [
        ("", None, "no rows"),
        ("time,rate\n", None, "no rows"),
        ("PK\x03\x04\0\0", None, "save it as CSV"),
        ("0,0\n1000,0\n", None, "below 1 bit/s"),
        ("0,3000\n0,0\n", None, "for no time"),
        ("0,fast\n1000,64000\n", Some(1), "rate `fast`"),
        (
            "t,rate\r\n\r\n0,64000\r\n\r\n\r\n1000,NaN",
            Some(6),
            "rate `NaN`",
        ),
        ("0,64000\noops\n1000,64000\n", Some(2), "time `oops`"),
        ("0,64000\n1000,\n", Some(2), "rate is missing"),
        ("0,64000\n5,1\n1000,64,000\n", Some(3), "more values"),
        ("0,64000\n1000,-5\n", Some(2), "negative"),
        ("0,64000\n1000,1e30\n", Some(2), "1 Tbit/s"),
        ("17000000000,64000\n", Some(1), "too large"),
        ("0;64.000\n", Some(1), "decimals or thousands"),
        ("0,1,64000\n", Some(1), "which columns"),
        ("rate\n64000\n", Some(2), "which columns"),
        ("t,rate\n#DIV/0!,64000\n5,1\n", Some(2), "time `#DIV/0!`"),
        ("t,rate\n0,\n5,\n", Some(2), "rate is missing"),
        (",64000\n5,32000\n", Some(1), "time is missing"),
        ("NaN\n5\n", Some(1), "time `NaN`"),
        ("0,64000\n5,3 ms\n", Some(2), "rate `3 ms`"),
        ("10:00:00,64000\n12 noon,1\n", Some(2), "not a date"),
        ("0:00,64000\n0:01,1\n", Some(1), "or minutes:seconds"),
        (
            "10:00:00 JST,64000\n10:00:01 IST,1\n",
            Some(2),
            "unknown offset",
        ),
        (
            r#"{"start": {"connected": []}, "intervals": [], "error": "unable to connect"}"#,
            None,
            "unable to connect",
        ),
        ("10:00:01,64000\n10:00:00,1\n", Some(2), "sort"),
        ("t,rate,loss_rate\n0,64000,5\n", Some(2), "`loss %`"),
        ("t,rate,rtt_s\n0,64000,80\n", Some(2), "above a minute"),
        (
            "t,a_kbps,b_kbps\n0,1,2\n",
            Some(2),
            "one of `a_kbps`, `b_kbps`",
        ),
        (
            "0.0 2.5 9ms 0\noops\n0.2 2.5 9ms 0\n",
            Some(2),
            "time `oops`",
        ),
        ("// a link\n{\"uplink\": {}}", None, "at line 1"),
        ("0,64000,20ms,0\n", Some(1), "which columns"),
        ("0,0.3\n1,0.4\n", None, "`time_s,Mbit/s`"),
        ("duration,rate\n0,64000\n0,32000", None, "for no time"),
        (r#"{"link": []}"#, None, "one `uplink` is needed"),
        ("[{\"t\": 0,\n\"rate\": 1},", None, "EOF while parsing"),
        (
            r#"[{"t": 0, "rate": 9000}, {"t": 5, "rate": 9000, "delay_ms": 7}]"#,
            None,
            "`delay_ms` must be in the first",
        ),
        ("5\n9\n7\n", Some(3), "sort"),
        ("5\n9.5\n", Some(2), "whole milliseconds"),
    ] {
        let (location, error) = parse(text.as_bytes()).expect_err(text);
        assert!(
            error.to_string().contains(expected_error),
            "{text:?}: {error}"
        );
        assert_eq!(location, line.map(Location::Line), "{text:?}");
    }
}

#[test]
fn implausible_units_warn_unless_explicit() {
    let rows_in_seconds: String = (0..900).map(|time| format!("{time},2.5\n")).collect();
    for (text, expected_warning) in [
        ("0,64000\n40,32000\n", "seconds"),
        ("0,64\n4000,32\n", "kbit/s"),
        ("time_s,bytes\n0,12500\n0.1,12500\n", "bytes per second"),
        ("0\n4000\n", "column of rates"),
        ("0,2.5\n10,1.5\n", "`time_s,Mbit/s`"),
        (&rows_in_seconds, "`time_s,Mbit/s`"),
        (&format!("time,Mbit/s\n{rows_in_seconds}"), "`time_s`"),
        ("00:00,64000\n00:01,32000\n", "or minutes:seconds"),
        ("10:06,64000\n10:06,32000\n10:07,1\n", "with their seconds"),
    ] {
        let warnings = parse_trace(text).warnings;
        assert!(
            matches!(&warnings[..], [only] if only.contains(expected_warning)),
            "{warnings:?}"
        );
    }
    assert!(parse_trace("ms,bit/s\n0,64\n40,32\n").warnings.is_empty());
}

#[test]
fn total_row_is_skipped_at_end_and_rejected_before_data() {
    let (plain, with_footer) = (
        parse_trace("0,64000\n1500,32000"),
        parse_trace("0,64000\n1500,32000\nTotal,96000\nMean,48000"),
    );
    assert_eq!(with_footer.capacity, plain.capacity);
    assert!(with_footer.warnings[0].contains("from line 3"));
    let (location, _) = parse(b"0,64000\nTotal,64000\n1500,32000").unwrap_err();
    assert!(matches!(location, Some(Location::Line(2))));
}

/// Returns the rate in bit/s, the delay in microseconds and the loss in percent at `ms`.
fn sample_link(trace: &Trace, ms: u64) -> (u64, u128, f64) {
    let time = Duration::from_millis(ms);
    let Condition { delay, loss } = trace.conditions.at(time);
    (trace.capacity.rate(time).0, delay.as_micros(), loss * 100.0)
}

#[test]
fn delay_and_loss_parse_in_each_published_format() {
    for text in [
        "0.000 2.50 15.6ms 0.00\n0.600 0.75 40.0ms 0.25\n",
        "0;2,5;15,6ms;0\n0,6;0,75;40ms;0,25\n",
        "0;2,5;15.6ms;0\n0,6;0,75;40.0ms;0,25\n",
        "\"0.000 2.50 15.6ms 0.00\",\n\"0.600 0.75 40.0ms 0.25\",note\n",
        "time_s,Mbit/s,delay_ms,loss %\n0,2.5,7.8,0\n0.6,0.75,20,25\n",
        "time_s,up_Mbps,rtt_ms,down_loss,up_loss\n0,2.5,15.6,1,0\n0.6,0.75,40,1,0.25\n",
        "time_s,Mbit/s,rtt_ms,loss_rate_%\n0,2.5,15.6,0\n0.6,0.75,40,25\n",
        "time,rate,ping,loss\n0s,2.5Mbps,15.6ms,\n0.6s,750kbps,40ms,25%\n",
        r#"{"type": "video", "downlink": {}, "uplink": {"trace_pattern": [
            {"duration": 600.0, "capacity": 2500, "rtt": 15.6},
            {"duration": 400, "capacity": 750, "rtt": 40, "loss": 0.25, "jitter": 0}]}}"#,
    ] {
        let trace = parse_trace(text);
        let expected = [(2_500_000, 7800, 0.0), (750_000, 20_000, 25.0)];
        assert_eq!(
            [599, 600].map(|ms| sample_link(&trace, ms)),
            expected,
            "{text}"
        );
        assert!(trace.warnings.is_empty(), "{text}");
    }
}

#[test]
fn durations_repeat() {
    let trace = parse_trace("duration_ms,kbps,loss\n600,100,0\n400,50,0.5\n");
    let expected = [(100_000, 0, 0.0), (50_000, 0, 50.0)];
    assert_eq!([5599, 5600].map(|ms| sample_link(&trace, ms)), expected);
    let work = |ms| trace.capacity.work_until(Duration::from_millis(ms));
    assert_eq!(work(5000), 5 * work(1000));
}

#[test]
fn iperf3_intervals_play_without_totals_or_warm_up() {
    let single = "Connecting to host 127.0.0.1, port 5201
[  5] local 127.0.0.1 port 45486 connected to 127.0.0.1 port 5201
[ ID] Interval           Transfer     Bitrate         Retr  Cwnd
[  5]   0.00-1.00   sec   900 KBytes  7.37 Mbits/sec    0    675 KBytes       (omitted)
[  5]   0.00-1.00   sec   250 KBytes   250 KBytes/sec    0    675 KBytes
[  5]   1.00-2.50   sec  91.6 KBytes   500 Kbits/sec    0    675 KBytes
- - - - - - - - - - - - - - - - - - - - - - - - -
[ ID] Interval           Transfer     Bitrate         Retr
[  5]   0.00-2.50   sec   342 KBytes  1.12 Mbits/sec    0             sender
[  5]   0.00-2.50   sec   342 KBytes  1.12 Mbits/sec                  receiver

iperf Done.";
    let parallel = "[  5][TX-C]   0.00-1.00   sec   125 KBytes  1024 Kbits/sec
[  7][TX-C]   0.00-1.00   sec   125 KBytes  1024 Kbits/sec
[SUM][TX-C]   0.00-1.00   sec   250 KBytes  2048 Kbits/sec
[SUM][RX-C]   0.00-1.00   sec   977 KBytes  8.00 Mbits/sec
[SUM][TX-C]   1.00-2.50   sec  91.6 KBytes   500 Kbits/sec";
    let json = r#"{"start": {"connected": []}, "intervals": [
        {"sum": {"seconds": 1, "bits_per_second": 7370000, "omitted": true}},
        {"sum": {"seconds": 1, "bits_per_second": 2048000.2, "omitted": false},
         "sum_bidir_reverse": {"seconds": 1, "bits_per_second": 8e6}},
        {"sum": {"seconds": 1.5, "bits_per_second": 500000, "omitted": false}}], "end": {}}"#;
    for text in [single, parallel, json] {
        let trace = parse_trace(text);
        let rates = [999, 1000, 2499, 2500].map(|ms| sample_link(&trace, ms).0);
        assert_eq!(rates, [2_048_000, 500_000, 500_000, 2_048_000], "{text}");
        assert!(trace.warnings.is_empty(), "{text}");
    }
    let read_downlink = |text: &str| read_from(&|| Ok(text.as_bytes()), Some("downlink"));
    for text in [parallel, json] {
        assert_eq!(sample_link(&read_downlink(text).unwrap(), 0).0, 8_000_000);
    }
    let (_, error) = read_downlink(single).unwrap_err();
    assert!(error.to_string().contains("--bidir"), "{error}");
}

#[test]
fn increasing_durations_are_parsed_as_start_times() {
    let rows = "0,64000\n1500,32000\n4000,0";
    let with_header = parse_trace(&format!("duration,rate\n{rows}"));
    assert_eq!(with_header.capacity, parse_trace(rows).capacity);
    assert!(with_header.warnings[0].contains("name it `time`"));
}

#[test]
fn unitless_loss_column_is_ignored_in_plain_schedule() {
    let trace = parse_trace("time,rate,loss\n0,64000,0.5\n1000,32000,7\n");
    assert_eq!(sample_link(&trace, 0), (64_000, 0, 0.0));
    assert!(trace.warnings[0].contains("`loss` is not played"));
}

#[test]
fn lost_packet_count_is_not_parsed_as_loss_ratio() {
    let trace = parse_trace("time_s,kbps,rtt_ms,packets_lost\n0,500,40,1\n1,200,40,0\n");
    assert_eq!(sample_link(&trace, 0), (500_000, 20_000, 0.0));
    assert!(trace.warnings[0].contains("`packets_lost` is not played"));
}

#[test]
fn rate_column_is_selected_by_name() {
    let text = "timestamp_start,timestamp_end,protocol,download,upload,download_mbps,upload_mbps
        2024-01-11 10:06:39,2024-01-11 10:06:40,UDP,90000000,7000000,90,7
        2024-01-11 10:06:40,2024-01-11 10:06:41,UDP,60500000,,60.5,
        2024-01-11 10:08:00,2024-01-11 10:08:01,UDP,20000000,3250000,20,3.25";
    let read = |name| read_from(&|| Ok(text.as_bytes()), name);
    let (uplink_kbps, downlink_kbps) = ([7000, 7000, 3250], [90_000, 60_500, 20_000]);
    for (name, expected_kbps, expected_warnings) in [
        (
            None,
            uplink_kbps,
            &["`download_mbps`, `upload_mbps`", "1 rows"][..],
        ),
        (Some("upload"), uplink_kbps, &["1 rows"]),
        (Some("Download_Mbps"), downlink_kbps, &[]),
    ] {
        let trace = read(name).unwrap();
        assert_eq!(
            [0, 80_999, 81_000].map(|ms| sample_link(&trace, ms).0 / 1000),
            expected_kbps
        );
        assert_eq!(trace.warnings.len(), expected_warnings.len());
        assert!(
            (trace.warnings.iter().zip(expected_warnings))
                .all(|(warning, part)| warning.contains(part))
        );
    }
    let (_, error) = read(Some("up")).unwrap_err();
    assert!(error.to_string().contains("no column is named `up`"));
}

#[test]
fn oversized_file_is_rejected_before_reading() {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(MAX_BYTES + 1).unwrap();
    assert!(matches!(
        read(file.path(), None).unwrap_err().kind,
        ErrorKind::TooLarge
    ));
}

proptest! {
    #![proptest_config(ratecontrol_core::testing::build_seeded_config(1000))]

    #[test]
    fn accepted_trace_has_nonzero_capacity(text in "([0-9]{1,4}|[,;.\" \n\te-]|\n|ms|é|10:00|duration,){0,12}") {
        crate::fuzzing::trace(text.as_bytes());
    }
}
