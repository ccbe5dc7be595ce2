use std::time::Duration;

use serde_json::json;
use surgepool::*;

use crate::support::*;

#[test]
fn a_config_file_builds_a_pool() {
    let text = "core_threads = 2\nmax_threads = 8\nkeep_alive = '1m 30s'\ncore_timeout = true\n\
                queue_capacity = 64\ngrowth = 'eager'";
    let pool = ThreadPool::builder().config(toml::from_str(text).unwrap()).build().unwrap();
    let expected = sized(2, 8).keep_alive(ms(90_000)).core_timeout(true).queue_capacity(64);
    assert_eq!(pool.config(), expected.growth(Growth::Eager).build().unwrap().config());
}

#[test]
fn missing_keys_follow_the_builders_defaults() {
    for (text, builder) in [
        ("{}", ThreadPool::builder()),
        (r#"{"core_threads": 7}"#, ThreadPool::builder().core_threads(7)),
        (r#"{"max_threads": 9, "queue_capacity": null}"#, ThreadPool::builder().max_threads(9)),
        (r#"{"queue_capacity": 0}"#, ThreadPool::builder().queue_capacity(0)),
    ] {
        assert_eq!(
            serde_json::from_str::<Config>(text).unwrap(),
            builder.build().unwrap().config()
        );
    }
}

#[test]
fn every_config_survives_a_round_trip() {
    for keep_alive in [Duration::ZERO, Duration::new(86_461, 1_001), Duration::MAX] {
        for builder in [sized(0, 3), sized(1, 1).queue_capacity(5)] {
            let config = builder.keep_alive(keep_alive).build().unwrap().config();
            assert_eq!(
                toml::from_str::<Config>(&toml::to_string(&config).unwrap()).unwrap(),
                config
            );
            assert_eq!(serde_json::from_value::<Config>(json!(config)).unwrap(), config);
        }
    }
}

/// Users keep these in files, so the form must stay readable.
#[test]
fn the_written_form_is_stable() {
    let expected = json!({
        "core_threads": 1, "max_threads": 2, "keep_alive": "30s",
        "core_timeout": false, "queue_capacity": 3, "growth": "queue_first",
    });
    let config = sized(1, 2).keep_alive(ms(30_000)).queue_capacity(3).build().unwrap().config();
    assert_eq!(
        (json!(config), serde_json::from_value(expected.clone()).ok()),
        (expected, Some(config))
    );
}

#[test]
fn the_cpu_limit_and_the_target_delay_are_read_and_written() {
    let config = ThreadPool::builder().cpu_limit(3).target_delay(ms(15)).build().unwrap().config();
    assert_eq!(toml::from_str::<Config>("cpu-limit = '3'\nTARGET_DELAY = '15ms'").unwrap(), config);
    let written = json!(config);
    assert_eq!((&written["cpu_limit"], &written["target_delay"]), (&json!(3), &json!("15ms")));
    assert_eq!(serde_json::from_value::<Config>(written).unwrap(), config);
    let bytes = postcard::to_allocvec(&config).unwrap();
    assert_eq!(postcard::from_bytes::<Config>(&bytes).unwrap(), config);
}

#[test]
fn an_error_names_its_key_and_its_cause() {
    for (text, parts) in [
        (r#"{"cpu_limit": 0}"#, ["cpu_limit is 0", "above zero"]),
        (r#"{"target_delay": 10}"#, ["`target_delay`", "unit"]),
        (r#"{"max_thread": 1}"#, ["unknown field `max_thread`", "max_threads"]),
        (r#"{"max_threads": -1}"#, ["`max_threads`", "-1"]),
        (r#"{"max_threads": 0}"#, ["max_threads is 0", "from 1"]),
        (r#"{"core_threads": 5, "max_threads": 3}"#, ["core_threads is 5", "(3)"]),
        (r#"{"keep_alive": "soon"}"#, ["`keep_alive`", "soon"]),
        (r#"{"keep_alive": 30}"#, ["`keep_alive`", "\"30s\""]),
        (r#"{"core_timeout": "yes"}"#, ["`core_timeout`", "yes"]),
        (r#"{"growth": "fast"}"#, ["`growth`", "queue_first"]),
        (r#"{"growth": "eager", "growth": "eager"}"#, ["duplicate", "`growth`"]),
        ("7", ["7", "pool settings"]),
    ] {
        let error = serde_json::from_str::<Config>(text).unwrap_err().to_string();
        assert!(parts.iter().all(|part| error.contains(part)), "{error}");
    }
}

#[test]
fn stats_are_written_with_their_field_names() {
    let pool = ThreadPool::single();
    wait(pool.submit(|| ())).unwrap();
    let written = json!(pool.stats());
    for field in pool.stats().to_string().split(' ') {
        let (name, value) = field.split_once('=').unwrap();
        assert_eq!(written[name].to_string(), value);
    }
}

#[test]
fn the_running_weight_is_written_with_the_stats() {
    let pool = ThreadPool::single();
    let own = pool.clone();
    let stats = wait(pool.task().weight(7).submit(move || own.stats())).unwrap();
    assert_eq!(json!(stats)["running_weight"], 7);
}

/// As the first release wrote them.
#[test]
fn stored_configs_open_whole_and_are_written_the_same() {
    let full = sized(2, 300).keep_alive(ms(90_500)).core_timeout(true).queue_capacity(64);
    let stored: [(Builder, &str, &str, &str, &[u8]); 2] = [
        (
            full,
            "core_threads = 2\nmax_threads = 300\nkeep_alive = \"1m 30s 500ms\"\n\
             core_timeout = true\nqueue_capacity = 64\ngrowth = \"queue_first\"\n",
            r#"{"core_threads":2,"max_threads":300,"keep_alive":"1m 30s 500ms","core_timeout":true,"queue_capacity":64,"growth":"queue_first"}"#,
            r#"{"core_threads":2,"max_threads":300,"keep_alive":"1m 30s 500ms","core_timeout":true,"queue_capacity":Some(64),"growth":queue_first}"#,
            b"\x06\x0ccore_threads\x02\x0bmax_threads\xac\x02\nkeep_alive\x0c1m 30s 500ms\
              \x0ccore_timeout\x01\x0equeue_capacity\x01@\x06growth\x00",
        ),
        (
            sized(3, 3),
            "core_threads = 3\nmax_threads = 3\nkeep_alive = \"1m\"\ncore_timeout = false\n\
             growth = \"eager\"\n",
            r#"{"core_threads":3,"max_threads":3,"keep_alive":"1m","core_timeout":false,"growth":"eager"}"#,
            r#"{"core_threads":3,"max_threads":3,"keep_alive":"1m","core_timeout":false,"growth":eager}"#,
            b"\x05\x0ccore_threads\x03\x0bmax_threads\x03\nkeep_alive\x021m\x0ccore_timeout\x00\
              \x06growth\x01",
        ),
    ];
    for (builder, in_toml, in_json, in_ron, in_postcard) in stored {
        let config = builder.build().unwrap().config();
        assert_eq!(toml::from_str::<Config>(in_toml).unwrap(), config);
        assert_eq!(serde_json::from_str::<Config>(in_json).unwrap(), config);
        assert_eq!(ron::from_str::<Config>(in_ron).unwrap(), config);
        assert_eq!(postcard::from_bytes::<Config>(in_postcard).unwrap(), config);
        assert_eq!(toml::to_string(&config).unwrap(), in_toml);
        assert_eq!(serde_json::to_string(&config).unwrap(), in_json);
        assert_eq!(postcard::to_allocvec(&config).unwrap(), in_postcard);
    }
}

#[test]
fn settings_are_read_as_people_write_them() {
    let plain = ThreadPool::builder;
    for (written, builder) in [
        (
            json!({"growth": "EAGER", "queue_capacity": 1}),
            plain().queue_capacity(1).growth(Growth::Eager),
        ),
        (json!({"growth": " Queue-First "}), plain().growth(Growth::QueueFirst)),
        (json!({"growth": {"queue_first": null}}), plain().growth(Growth::QueueFirst)),
        (json!({"max-threads": "4", " CoreThreads": 1.0}), sized(1, 4)),
        (json!({"MAX_THREADS": " 4.0 "}), sized(4, 4)),
        (
            json!({"core_timeout": " TRUE", "keep alive": " 2 MIN 5s "}),
            plain().core_timeout(true).keep_alive(ms(125_000)),
        ),
        (
            json!({"core_timeout": "1", "keep_alive": "1.5s"}),
            plain().core_timeout(true).keep_alive(ms(1500)),
        ),
        (json!({"queue_capacity": "Unbounded", "core_timeout": "false"}), plain()),
    ] {
        let config = serde_json::from_value::<Config>(written.clone());
        assert_eq!(config.unwrap(), builder.build().unwrap().config(), "{written}");
    }
    for key in json!(bounded(1, 1).build().unwrap().config()).as_object().unwrap().keys() {
        for blank in [json!(null), json!(""), json!("  ")] {
            assert_eq!(
                serde_json::from_value::<Config>(json!({key: blank})).unwrap(),
                Config::default()
            );
        }
    }
}

#[test]
fn settings_are_read_from_the_environment() {
    let variables = [
        ("MAX_THREADS", "8"),
        ("CORE_THREADS", ""),
        ("CORE_TIMEOUT", "True"),
        ("KEEP_ALIVE", "5s"),
        ("GROWTH", "QUEUE_FIRST"),
        ("QUEUE_CAPACITY", "unbounded"),
    ];
    let variables = variables.map(|(key, value)| (format!("POOL_{key}"), value.to_owned()));
    let expected = sized(8, 8).core_timeout(true).keep_alive(ms(5000)).growth(Growth::QueueFirst);
    assert_eq!(
        envy::prefixed("POOL_").from_iter(variables),
        Ok(expected.build().unwrap().config())
    );
}

#[test]
fn a_doubtful_setting_is_an_error_that_names_it() {
    for (text, parts) in [
        ("max_threads = 4.5", ["`max_threads`", "4.5"]),
        ("max_threads = '4.000'", ["`max_threads`", "4.000"]),
        ("max_threads = 1e300", ["`max_threads`", "whole number"]),
        ("max_threads = [4]", ["`max_threads`", "a list"]),
        ("max_threads = 4\nmax-threads = 4", ["duplicate", "`max_threads`"]),
        ("queue_capacity = 'lots'", ["`queue_capacity`", "unbounded"]),
        ("keep_alive = '30'", ["`keep_alive`", "unit"]),
        ("keep_alive = '18446744073709551615s 1000000000ns'", ["`keep_alive`", "1000000000ns"]),
        ("core_threads = 0", ["core_threads is 0", "followed"]),
        ("core_threads = 536870912", ["core_threads is 536870912", "followed"]),
    ] {
        let error = toml::from_str::<Config>(text).unwrap_err().message().to_owned();
        assert!(parts.iter().all(|part| error.contains(part)), "{error}");
    }
}

#[test]
fn a_profile_is_written_with_its_locations_as_text() {
    let pool = sized(1, 1).profile(true).build().unwrap();
    wait(pool.submit(|| ())).unwrap();
    let (profile, written) = (pool.profile(), serde_json::to_value(pool.profile()).unwrap());
    assert_eq!(written[0]["location"], json!(profile[0].location.to_string()));
    assert_eq!(
        (&written[0]["name"], &written[0]["completed"]),
        (&json!(profile[0].name), &json!(1))
    );
}

#[test]
fn a_capital_m_is_minutes_alone_as_it_is_in_company() {
    let read =
        |text| serde_json::from_value::<Config>(json!({ "keep_alive": text })).unwrap().keep_alive;
    assert_eq!(["5M", "5M 0S", "5m"].map(read), [Duration::from_secs(300); 3]);
    assert!(read("1month") > 24 * 28 * HOUR);
}

fn read(settings: serde_json::Value) -> Result<Config, String> {
    serde_json::from_value(settings).map_err(|error| error.to_string())
}

#[test]
fn durations_are_read_as_javas_tools_write_them() {
    let keep_alive = |text| read(json!({ "keep-alive": text })).map(|config| config.keep_alive);
    for (text, millis) in [
        ("PT30S", 30_000),
        (" pt1m30s ", 90_000),
        ("PT0.5S", 500),
        ("PT0,25S", 250),
        ("PT0.001000000S", 1),
        ("PT0S", 0),
        ("P2D", 172_800_000),
        ("P1DT1H1M", 90_060_000),
    ] {
        assert_eq!(keep_alive(text), Ok(ms(millis)), "{text}");
    }
    for text in ["P", "PT", "PT30", "PTS", "P1M", "P1Y", "P30S", "PT1D", "PT5MS", "PT-1S", "-PT1S"]
    {
        assert!(keep_alive(text).is_err_and(|error| error.contains(text)), "{text}");
    }
}

#[test]
fn settings_can_be_turned_on_and_off_or_left_to_the_cpu_count() {
    let (plain, cpus) = (ThreadPool::builder, std::thread::available_parallelism().unwrap().get());
    for (written, builder) in [
        (json!({"queue_capacity": -1}), plain()),
        (json!({"queue_capacity": " -1"}), plain()),
        (json!({"core-timeout": "on"}), plain().core_timeout(true)),
        (json!({"core-timeout": " OFF"}), plain()),
        (json!({"cpu_limit": "off", "target_delay": false}), plain()),
        (json!({"cpu_limit": false, "target_delay": "Off"}), plain()),
        (json!({"cpu_limit": "False", "target_delay": "false"}), plain()),
        (json!({"cpu_limit": " Auto"}), plain().cpu_limit(cpus)),
        (json!({"core_threads": "auto", "max_threads": 9_999}), sized(cpus, 9_999)),
        (json!({"core_threads": 0, "max_threads": "AUTO"}), sized(0, cpus)),
    ] {
        assert_eq!(read(written.clone()), Ok(builder.build().unwrap().config()), "{written}");
    }
}

#[test]
fn each_message_states_the_real_range() {
    for (written, range) in [
        (json!({"cpu_limit": true}), r#"from 1 up, "auto" or "off""#),
        (json!({"cpu_limit": -1}), "from 1 up"),
        (json!({"max_threads": "off"}), r#"from 1 to 536870911, or "auto""#),
        (json!({"core_threads": -1}), "from 0 to 536870911"),
        (json!({"queue_capacity": -2}), r#"from 0 up, or "unbounded" or -1"#),
        (json!({"target_delay": "on"}), r#"above zero with a unit, such as "20ms", or "off""#),
    ] {
        assert!(read(written.clone()).is_err_and(|error| error.contains(range)), "{written}");
    }
}

#[test]
fn merge_changes_only_what_is_given_and_checks_the_result() {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let before = ThreadPool::of(runtime.handle()).config();
    let mut expected = before;
    expected.target_delay = Some(ms(20));
    let file: toml::Table = "target_delay = '20ms'\nmax_threads = ''".parse().unwrap();
    assert_eq!(before.merge(file), Ok(expected));
    assert_eq!(expected.merge(json!({"TARGET_DELAY": "off", "growth": null})).unwrap(), before);
    assert_eq!(before.merge(json!({"cpu_limit": "off"})).unwrap().cpu_limit, None);

    let full = sized(2, 3).queue_capacity(4).core_timeout(true).build().unwrap().config();
    assert_eq!(full.merge(json!({})).unwrap(), full);
    assert_eq!(full.merge(json!({"queue_capacity": -1})).unwrap().queue_capacity, None);
    for (settings, cause) in [
        (json!({"max_threads": 1}), "core_threads is 2"),
        (json!({"keep_alive": "0s"}), "core_timeout"),
        (json!({"threads": 1}), "unknown field"),
    ] {
        assert!(full.merge(settings).unwrap_err().to_string().contains(cause), "{cause}");
    }
}

/// As the second release wrote it, with the two keys that it added.
#[test]
fn a_stored_config_with_both_limits_opens_whole_and_is_written_the_same() {
    let config = ThreadPool::builder().cpu_limit(3).target_delay(ms(15)).build().unwrap().config();
    let in_toml = "core_threads = 0\nmax_threads = 512\nkeep_alive = \"1m\"\ncore_timeout = false\n\
                   growth = \"eager\"\ncpu_limit = 3\ntarget_delay = \"15ms\"\n";
    let in_postcard = b"\x07\x0ccore_threads\x00\x0bmax_threads\x80\x04\nkeep_alive\x021m\
                        \x0ccore_timeout\x00\x06growth\x01\tcpu_limit\x03\x0ctarget_delay\x0415ms";
    let in_json = r#"{"core_threads":0,"max_threads":512,"keep_alive":"1m","core_timeout":false,"growth":"eager","cpu_limit":3,"target_delay":"15ms"}"#;
    let in_ron = r#"{"core_threads":0,"max_threads":512,"keep_alive":"1m","core_timeout":false,"growth":eager,"cpu_limit":3,"target_delay":"15ms"}"#;
    assert_eq!(toml::from_str::<Config>(in_toml).unwrap(), config);
    assert_eq!(serde_json::from_str::<Config>(in_json).unwrap(), config);
    assert_eq!(ron::from_str::<Config>(in_ron).unwrap(), config);
    assert_eq!(postcard::from_bytes::<Config>(in_postcard).unwrap(), config);
    assert_eq!(toml::to_string(&config).unwrap(), in_toml);
    assert_eq!(serde_json::to_string(&config).unwrap(), in_json);
    assert_eq!(postcard::to_allocvec(&config).unwrap(), in_postcard);
}
