import type { Node } from 'yaml';
import { quote } from '../../../lib/errors.ts';
import { defaulted, list, mapping } from '../../../lib/yaml/collections.ts';
import type { Problem } from '../../../lib/yaml/problems.ts';
import type { Type } from '../../../lib/yaml/scalars.ts';
import { type Dialect, readYaml } from '../../../lib/yaml/source.ts';
import type { Action } from './actions.ts';
import { action } from './schema.ts';

export interface WorkflowReading {
  /** Undefined if one of the problems is an error. */
  readonly actions: readonly Action[] | undefined;
  readonly problems: readonly Problem[];
}

/** Anyone who can open a pull request writes such a file. Its merges go as Go's yaml.v2 takes them. */
const DIALECT: Dialect = { separator: '_', expands: false, winningMerge: 'last' };
const MAX_ACTIONS = 100;

/** Checks a workflow file, and finds all of its mistakes at once. */
export function readWorkflow(text: string): WorkflowReading {
  const { file, problems } = readYaml(text, DIALECT, (source) => {
    const fields = { actions: defaulted(list(namedOnce(), { max: MAX_ACTIONS }), []) };
    // Other tools keep their settings in this file too.
    const top = mapping({ fields, tolerate: () => true, unknownKeys: 'warning' }, 'a mapping with actions');
    const { actions = [] } = (source.root && top.read(source.root, source)) ?? {};
    if (source.errors === 0 && actions.length === 0)
      source.report(0, 'the file has no actions, so nothing will run', 'warning');
    return actions;
  });
  return { actions: file, problems };
}

/** A name is the context of a commit status, which GitHub compares whatever the case. */
function namedOnce(): Type<Action> {
  const names = new Set<string>();
  return {
    name: action.name,
    read(node: Node, source) {
      const read = action.read(node, source);
      if (!read) return undefined;
      if (names.has(read.name.toLowerCase())) source.report(node, `another action has the name ${quote(read.name)}`);
      names.add(read.name.toLowerCase());
      return read;
    },
  };
}

export function wholeFileError(message: string): WorkflowReading {
  return { actions: undefined, problems: [{ severity: 'error', line: 1, column: 1, message }] };
}
