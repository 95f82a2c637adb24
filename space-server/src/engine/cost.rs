//! Counts the engine's work, so that tests can bound it without a clock.

#[cfg(test)]
thread_local! {
    /// How often an entry or a waiter has been looked at.
    pub static LOOKS: std::cell::Cell<usize> = const { std::cell::Cell::new(0) };
}

#[inline]
pub fn count_look() {
    #[cfg(test)]
    LOOKS.set(LOOKS.get() + 1);
}
