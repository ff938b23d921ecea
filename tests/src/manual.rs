//! The manual's examples, for tests to run as they are written.

/// A page of `docs/`.
pub struct Page(String);

impl Page {
    pub fn read(name: &str) -> Self {
        let path = cairn_host::kernel::workspace().join("docs").join(name);
        Self(std::fs::read_to_string(path).expect("the page exists"))
    }

    /// The fenced block that has `words` in it.
    #[track_caller]
    pub fn block(&self, words: &str) -> &str {
        let mut blocks = self.0.split("```").skip(1).step_by(2);
        let block = blocks.find(|block| block.contains(words)).expect(words);
        block.split_once('\n').expect("a fence has a line of its own").1
    }

    /// What the reader types of that block: the lines at a prompt or, if it shows none, all of them.
    /// A remark may follow a command after two spaces.
    #[track_caller]
    pub fn commands(&self, words: &str) -> Vec<&str> {
        let block = self.block(words);
        let prompt = if block.contains("cairn> ") { "cairn> " } else { "" };
        block.lines().filter_map(|line| line.strip_prefix(prompt)?.split("  ").next()).collect()
    }

    /// The first piece of inline code that begins with `start`.
    #[track_caller]
    pub fn code(&self, start: &str) -> &str {
        let prose = self.0.split("```").step_by(2);
        prose
            .flat_map(|text| text.split('`').skip(1).step_by(2))
            .find(|code| code.starts_with(start))
            .expect(start)
    }
}
