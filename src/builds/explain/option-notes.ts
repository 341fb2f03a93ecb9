import type { BuildFacts } from '../views.ts';
import { diffArguments } from './command-diff.ts';
import type { MissCause } from './views.ts';
import { formatDifferences } from './wording.ts';

/** The kinds of cause that one of Bazel's options may be behind. */
const KINDS: readonly MissCause['kind'][] = ['argument', 'env', 'platform', 'setting'];
/** These options say how Bazel reports a build and where it runs one, and do not alter its actions. */
const IRRELEVANT_OPTION =
  /^--(?:no)?(?:bes_|build_event|build_metadata|invocation_id|build_request_id|execution_log|experimental_execution_log|remote_(?!default)|disk_cache|color|curses|isatty|terminal_columns|client_|startup_time|command_wait|extract_data|binary_path|rc_source|default_override|option_sources|output_|jobs|keep_going|restart_reason)/;

/** Adds a note on how the build's options differ from those of the build that a cause was found by comparing with. */
export function addOptionNote(cause: MissCause, before: BuildFacts | undefined, after: BuildFacts): MissCause {
  if (!KINDS.includes(cause.kind) || !before?.options || !after.options) return cause;
  const select = (options: readonly string[]): string[] =>
    [...new Set(options)].filter((option) => !IRRELEVANT_OPTION.test(option)).sort();
  const differences = diffArguments(select(before.options), select(after.options));
  const removed = differences.flatMap((side) => (side.before ? { ...side, name: side.before, after: undefined } : []));
  const added = differences.flatMap((side) => (side.after ? { ...side, before: undefined } : []));
  const parts = [added, removed].filter(({ length }) => length > 0).map(formatDifferences);
  if (parts.length === 0) return cause;
  return {
    ...cause,
    notes: [...cause.notes, `Bazel's options differ from the earlier build's: ${parts.join(', and ')}.`],
  };
}
