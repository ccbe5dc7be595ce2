//! Avatars: jobs of very different sizes from one handler, on the runtime's own pool.

use std::hash::{DefaultHasher, Hash, Hasher};

use axum::extract::Query;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use serde::Deserialize;
use surgepool::ThreadPool;

use crate::error::Error;

const LARGEST: u16 = 1024;
/// Up to this size an avatar takes about a millisecond.
const LARGEST_SMALL: u16 = 64;

#[derive(Deserialize)]
pub struct Avatar {
    name: String,
    size: u16,
}

pub async fn get(Query(Avatar { name, size }): Query<Avatar>) -> Result<impl IntoResponse, Error> {
    if !(1..=LARGEST).contains(&size) {
        return Err(Error::Invalid("size must be from 1 to 1024"));
    }
    // With a kind for each size, large avatars take turns and small ones pass them.
    let kind = if size > LARGEST_SMALL { "large avatar" } else { "small avatar" };
    let image = ThreadPool::current().task().kind(kind).run(move || draw(&name, size)).await?;
    Ok(([(CONTENT_TYPE, "image/x-portable-graymap")], image))
}

/// A Julia set that depends on the name, as a PGM file with one digit for each pixel.
fn draw(name: &str, size: u16) -> String {
    let mut hasher = DefaultHasher::new();
    name.hash(&mut hasher);
    let (sin, cos) = f64::from(hasher.finish() as u16).sin_cos();
    let step =
        |&(x, y): &(f64, f64)| Some((x * x - y * y + 0.3 * cos - 0.3, 2.0 * x * y + 0.5 * sin));
    let axis = || (0..size).map(|n| 3.0 * f64::from(n) / f64::from(size) - 1.5);
    let shade = |point: (f64, f64)| {
        let orbit = std::iter::successors(Some(point), step).take(81);
        char::from(b'0' + orbit.take_while(|(x, y)| x * x + y * y < 4.0).count().isqrt() as u8)
    };
    let pixels = axis().flat_map(|y| axis().flat_map(move |x| [shade((x, y)), '\n']));
    format!("P2 {size} {size} 9\n").chars().chain(pixels).collect()
}
