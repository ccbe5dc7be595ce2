//! `Config` in and out. Written by hand so that every error names its key, in any format.

use std::fmt;
use std::time::Duration;

use serde::de::{self, Deserialize, Deserializer, MapAccess, Visitor};
use serde::ser::{Serialize, SerializeMap, Serializer};

use crate::Config;
use crate::config::PartialConfig;

const KEYS: &[&str] =
    &["core_threads", "max_threads", "keep_alive", "core_timeout", "queue_capacity", "growth"];

/// A map, with `keep_alive` as text such as `"1m 30s"`. An unbounded queue has no
/// `queue_capacity`.
impl Serialize for Config {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let len = KEYS.len() - usize::from(self.queue_capacity.is_none());
        let mut map = serializer.serialize_map(Some(len))?;
        map.serialize_entry("core_threads", &self.core_threads)?;
        map.serialize_entry("max_threads", &self.max_threads)?;
        map.serialize_entry(
            "keep_alive",
            &humantime::format_duration(self.keep_alive).to_string(),
        )?;
        map.serialize_entry("core_timeout", &self.core_timeout)?;
        if self.queue_capacity.is_some() {
            map.serialize_entry("queue_capacity", &self.queue_capacity)?;
        }
        map.serialize_entry("growth", &self.growth)?;
        map.end()
    }
}

/// Missing keys follow the [`Builder`](crate::Builder)'s defaults. An unknown or repeated key, a
/// bad value and an invalid combination are errors that name the key.
impl<'de> Deserialize<'de> for Config {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Config, D::Error> {
        deserializer.deserialize_map(ConfigVisitor)
    }
}

struct ConfigVisitor;

impl<'de> Visitor<'de> for ConfigVisitor {
    type Value = Config;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map of pool settings")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Config, A::Error> {
        let mut partial = PartialConfig::default();
        let mut seen: Vec<String> = Vec::new();
        while let Some(key) = map.next_key::<String>()? {
            if !KEYS.contains(&key.as_str()) {
                return Err(de::Error::unknown_field(&key, KEYS));
            }
            if seen.contains(&key) {
                return Err(de::Error::custom(format_args!("duplicate field `{key}`")));
            }
            read_value(&mut map, &key, &mut partial)
                .map_err(|error| de::Error::custom(format_args!("invalid `{key}`: {error}")))?;
            seen.push(key);
        }
        let config = partial.complete();
        config.check().map_err(de::Error::custom)?;
        Ok(config)
    }
}

fn read_value<'de, A: MapAccess<'de>>(
    map: &mut A,
    key: &str,
    partial: &mut PartialConfig,
) -> Result<(), A::Error> {
    match key {
        "core_threads" => partial.core_threads = Some(map.next_value()?),
        "max_threads" => partial.max_threads = Some(map.next_value()?),
        "keep_alive" => partial.keep_alive = Some(map.next_value::<Text>()?.0),
        "core_timeout" => partial.core_timeout = map.next_value()?,
        "queue_capacity" => partial.queue_capacity = map.next_value()?,
        _ => partial.growth = Some(map.next_value()?),
    }
    Ok(())
}

/// A duration written as text.
struct Text(Duration);

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Text, D::Error> {
        deserializer.deserialize_str(TextVisitor)
    }
}

struct TextVisitor;

impl Visitor<'_> for TextVisitor {
    type Value = Text;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a duration with a unit, such as \"30s\"")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Text, E> {
        let invalid =
            |_: humantime::DurationError| E::invalid_value(de::Unexpected::Str(text), &self);
        humantime::parse_duration(text).map(Text).map_err(invalid)
    }
}
