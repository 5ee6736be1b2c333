//! Runs each fuzz target on its seeds, so that the targets keep working without a fuzzer.

use std::fs;
use std::path::Path;

use super::for_each_seed;
use crate::fuzzing;

macro_rules! targets {
    ($($target:ident)+) => {
        [$((stringify!($target), fuzzing::$target as fn(&[u8]) -> bool)),+]
    };
}

#[test]
fn each_target_refuses_only_the_seeds_named_so_and_survives_damage_to_all() {
    let all = targets!(url jwt key_set cookie json_rpc template env_file settings scopes).into_iter();
    #[cfg(feature = "directory")]
    let all = all.chain(targets!(scim));
    #[cfg(feature = "saml")]
    let all = all.chain(targets!(saml));
    for (name, target) in all {
        let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/seeds").join(name);
        let seeds: Vec<_> = fs::read_dir(directory).unwrap().map(Result::unwrap).collect();
        assert!(!seeds.is_empty(), "{name}");
        for seed in seeds {
            let input = fs::read(seed.path()).unwrap();
            println!("{}", seed.path().display());
            assert_eq!(target(&input), !seed.file_name().to_string_lossy().starts_with("refused-"));
            // A mutated seed may be accepted or not, but must break no rule.
            for_each_seed(10, |random| {
                target(&random.mutated(&input));
            });
        }
    }
}
