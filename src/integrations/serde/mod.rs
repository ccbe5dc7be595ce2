//! `Serialize` and `Deserialize` for `Config`. They are not derived, so that every error can name
//! its key, in any format.

mod written;

use std::fmt;
use std::time::Duration;

use serde::de::{self, Deserialize, Deserializer, MapAccess, Visitor};
use serde::ser::{Serialize, SerializeMap, Serializer};

use crate::Config;
use crate::config::PartialConfig;
use written::{Written, normal_form};

const KEYS: &[&str] = &[
    "core_threads",
    "max_threads",
    "keep_alive",
    "core_timeout",
    "queue_capacity",
    "growth",
    "cpu_limit",
    "target_delay",
];

/// A map, with durations as text such as `"1m 30s"`. A setting that is `None` is left out.
impl Serialize for Config {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let text = |time: Duration| humantime::format_duration(time).to_string();
        let unset =
            [self.queue_capacity.is_none(), self.cpu_limit.is_none(), self.target_delay.is_none()];
        let len = KEYS.len() - unset.into_iter().filter(|is_unset| *is_unset).count();
        let mut map = serializer.serialize_map(Some(len))?;
        map.serialize_entry("core_threads", &self.core_threads)?;
        map.serialize_entry("max_threads", &self.max_threads)?;
        map.serialize_entry("keep_alive", &text(self.keep_alive))?;
        map.serialize_entry("core_timeout", &self.core_timeout)?;
        if self.queue_capacity.is_some() {
            map.serialize_entry("queue_capacity", &self.queue_capacity)?;
        }
        map.serialize_entry("growth", &self.growth)?;
        if let Some(limit) = &self.cpu_limit {
            map.serialize_entry("cpu_limit", limit)?;
        }
        if let Some(target) = self.target_delay {
            map.serialize_entry("target_delay", &text(target))?;
        }
        map.end()
    }
}

/// Missing keys follow the [`Builder`](crate::Builder)'s defaults, and so do null and empty values.
/// Case, separators and outer spaces do not matter, and numbers and booleans may be text. An
/// unknown or repeated key, a bad value and an invalid combination are errors that name the key.
impl<'de> Deserialize<'de> for Config {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Config, D::Error> {
        read(PartialConfig::default(), deserializer)
    }
}

impl Config {
    /// Changes only the settings that `settings` gives, and checks the result. Needs the `serde`
    /// feature.
    ///
    /// Deserializing a `Config` gives each missing setting its default. Use this instead to adjust a
    /// pool that is running, or to lay the environment over a file. A null or empty value changes
    /// nothing, and `"off"` turns `cpu_limit` or `target_delay` off.
    ///
    /// ```
    /// use serde::de::value::{Error, MapDeserializer};
    ///
    /// let pool = surgepool::ThreadPool::adaptive();
    /// let settings = MapDeserializer::<_, Error>::new([("target_delay", "20ms")].into_iter());
    /// pool.set_config(pool.config().merge(settings)?)?;
    /// assert_eq!(pool.config().max_threads, 512);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// For an unknown or repeated key, a bad value, or a result that is invalid, as when
    /// `max_threads` falls below `core_threads`.
    pub fn merge<'de, D: Deserializer<'de>>(self, settings: D) -> Result<Config, D::Error> {
        read(self.into(), settings)
    }
}

fn read<'de, D: Deserializer<'de>>(base: PartialConfig, settings: D) -> Result<Config, D::Error> {
    let is_text = settings.is_human_readable();
    settings.deserialize_map(ConfigVisitor { base, is_text })
}

struct ConfigVisitor {
    base: PartialConfig,
    is_text: bool,
}

impl<'de> Visitor<'de> for ConfigVisitor {
    type Value = Config;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map of pool settings")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Config, A::Error> {
        let mut partial = self.base;
        let mut seen = Vec::new();
        while let Some(spelling) = map.next_key::<String>()? {
            let Some(&key) = KEYS.iter().find(|key| normal_form(key) == normal_form(&spelling))
            else {
                return Err(de::Error::unknown_field(&spelling, KEYS));
            };
            if seen.contains(&key) {
                return Err(de::Error::duplicate_field(key));
            }
            seen.push(key);
            let value = if self.is_text { map.next_value() } else { read_binary(&mut map, key) };
            let assigned = match value {
                Ok(value) => assign(&mut partial, key, &value),
                Err(error) => Err(error.to_string()),
            };
            if let Err(error) = assigned {
                return Err(de::Error::custom(format_args!("invalid `{key}`: {error}")));
            }
        }
        partial.checked().map_err(de::Error::custom)
    }
}

/// A binary format may not describe its values, so each is read as the type that was written.
fn read_binary<'de, A: MapAccess<'de>>(map: &mut A, key: &str) -> Result<Written, A::Error> {
    Ok(match key {
        "keep_alive" | "target_delay" => Written::Text(map.next_value()?),
        "core_timeout" => Written::Bool(map.next_value()?),
        "queue_capacity" => Written::Whole(map.next_value()?),
        "growth" => Written::Growth(map.next_value()?),
        _ => Written::Whole(Some(map.next_value()?)),
    })
}

fn assign(partial: &mut PartialConfig, key: &str, value: &Written) -> Result<(), String> {
    if value.is_blank() {
        return Ok(());
    }
    match key {
        "core_threads" => partial.core_threads = Some(value.threads(0)?),
        "max_threads" => partial.max_threads = Some(value.threads(1)?),
        "keep_alive" => partial.keep_alive = Some(value.keep_alive()?),
        "core_timeout" => partial.core_timeout = value.flag()?,
        "queue_capacity" => partial.queue_capacity = value.capacity()?,
        "cpu_limit" => partial.cpu_limit = value.cpu_limit()?,
        "target_delay" => partial.target_delay = value.target_delay()?,
        _ => partial.growth = Some(value.growth()?),
    }
    Ok(())
}

pub(crate) fn as_text<S: serde::Serializer>(
    value: &impl std::fmt::Display,
    out: S,
) -> Result<S::Ok, S::Error> {
    out.collect_str(value)
}
