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
fn an_error_names_its_key_and_its_cause() {
    for (text, parts) in [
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
