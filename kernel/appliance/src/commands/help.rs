//! `help`, and the manual's command reference, which is the same text.

use alloc::boxed::Box;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::{Call, Command, NOUNS, Noun, Outcome, family, find};
use crate::console::Terminal;
use crate::console::words::Word;
use crate::text::{Table, wrap};

const COLUMNS: usize = 78;

const CONVENTIONS: &str = "\
A command ends with a line that says `ok`, or with one that gives the error; a refused command changes \
nothing. Between commands, lines that start with `[` are events. Keywords, units and options take any letter case. Sizes are \
binary: `64k`, `512M`, `1.5g`, `2TiB`. A disk goes by its short name, its serial number or its drive name. \
Put quotes around a name that has spaces; `#` starts a comment.
Tab completes a word. Up and Down recall earlier lines. Left, Right, Home, End and Ctrl-A, E, K, U and W \
edit the line, Ctrl-L clears the screen, and Ctrl-C drops the line or leaves a progress bar.";

pub static NOUN: Noun = Noun {
    name: "help",
    names: &[],
    commands: &[Command {
        name: "help",
        usage: "[COMMAND...]",
        summary: "List the commands, or explain one",
        details: "`--help` or `?` after a command does the same.",
        examples: &["help", "help volume", "help volume create"],
        run: |call| Box::pin(help(call)),
    }],
};

async fn help(call: &Call) -> Outcome {
    let word = |text: &&str| Word { text: (*text).into(), literal: false };
    explain(&call.system.terminal, &call.args_from(0).iter().map(word).collect::<Vec<_>>())
}

pub(super) fn explain(terminal: &Terminal, words: &[Word]) -> Outcome {
    let paragraphs = |text: &str| {
        for paragraph in text.lines() {
            terminal.line("");
            wrap(paragraph, COLUMNS).iter().for_each(|line| terminal.line(line));
        }
    };
    let list = |commands: &mut dyn Iterator<Item = &'static Command>| {
        let mut table = Table::plain();
        commands.for_each(|command| _ = table.row(&[&command.name, &command.summary]));
        table.lines().for_each(|line| terminal.line(&line));
    };
    match words {
        [] => {
            list(&mut nouns().into_iter().flat_map(family));
            paragraphs(CONVENTIONS);
            paragraphs("`help COMMAND` gives a command's arguments and examples.");
        }
        [noun] if family(&noun.text).count() > 1 => {
            for command in family(&noun.text) {
                wrap(&synopsis(command), COLUMNS).iter().for_each(|line| terminal.line(line));
                terminal.line(&format!("    {}", command.summary));
            }
            paragraphs(&format!("`help {} COMMAND` gives details and examples.", noun.text));
        }
        _ => {
            let only = words.first().filter(|_| words.len() == 1).and_then(|noun| family(&noun.text).next());
            let command = only.map_or_else(|| find(words).map(|(command, _)| command), Ok)?;
            terminal.line(&format!("Usage: {}", synopsis(command)));
            paragraphs(&format!("{}.", command.summary));
            paragraphs(command.details);
            paragraphs("Examples:");
            command.examples.iter().for_each(|example| terminal.line(&format!("  {example}")));
        }
    }
    Ok(())
}

fn nouns() -> Vec<&'static str> {
    let mut names = Vec::new();
    for noun in NOUNS {
        if !names.contains(&noun.name) {
            names.push(noun.name);
        }
    }
    names
}

fn synopsis(command: &Command) -> String {
    format!("{} {}", command.name, command.usage).trim_end().into()
}

/// The text of `docs/commands.md`.
pub fn reference() -> String {
    let paragraphs = |text: &str| -> String {
        text.lines().map(|paragraph| format!("{}\n\n", wrap(paragraph, 110).join("\n"))).collect()
    };
    let mut page = String::from(
        "# Commands\n\n<!-- Generated from the console's help: `CAIRN_BLESS=1 cargo test -p cairn-appliance \
         reference` rewrites it. -->\n\nThe console is on COM1, at 115200 8N1.\n\n",
    );
    page += &paragraphs(CONVENTIONS);
    page += "| Command | What it does |\n| --- | --- |\n";
    for Command { name, summary, .. } in nouns().into_iter().flat_map(family) {
        page += &format!("| [`{name}`](#{}) | {summary} |\n", name.replace(' ', "-"));
    }
    for command in nouns().into_iter().flat_map(family) {
        page += &format!("\n## {}\n\n```\n{}\n```\n\n", command.name, synopsis(command));
        page += &paragraphs(&format!("{}.\n{}", command.summary, command.details));
        page += &format!("```\ncairn> {}\n```\n", command.examples.join("\ncairn> "));
    }
    page
}
