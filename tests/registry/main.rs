//! The registry database, against a real MongoDB.
