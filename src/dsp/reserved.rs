//! An `Option` whose memory is set aside beforehand, and is not touched until it is used.
//!
//! Most lines never need what is kept in one. It then costs them no page, and does not spread their
//! few busy fields over many cache lines.

pub struct Reserved<T>(Vec<T>);

impl<T> Default for Reserved<T> {
    fn default() -> Self {
        Self(Vec::with_capacity(1))
    }
}

impl<T> Reserved<T> {
    pub fn get(&self) -> Option<&T> {
        self.0.first()
    }

    pub fn get_mut(&mut self) -> Option<&mut T> {
        self.0.first_mut()
    }

    pub fn get_or_insert_with(&mut self, make: impl FnOnce() -> T) -> &mut T {
        if self.0.is_empty() {
            self.0.push(make());
        }
        &mut self.0[0]
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}
