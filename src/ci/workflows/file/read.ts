import type { Node } from 'yaml';
import { quote } from '../../../lib/errors.ts';
import { listType, mappingType, withDefault } from '../../../lib/yaml/collections.ts';
import type { YamlProblem } from '../../../lib/yaml/problems.ts';
import type { SchemaType } from '../../../lib/yaml/scalars.ts';
import { readYaml, type YamlDialect } from '../../../lib/yaml/source.ts';
import type { WorkflowAction } from './actions.ts';
import { workflowActionType } from './schema.ts';

export interface ParsedWorkflow {
  /** The CI jobs that the workflow file defines, or undefined if any of the problems is an error. */
  readonly actions: readonly WorkflowAction[] | undefined;
  readonly problems: readonly YamlProblem[];
}

/**
 * Keys are written in snake_case. Expansion of environment variables and files is off, because anyone who can open a
 * pull request can write a workflow file. Of several `<<` merge keys the last wins, as in Go's yaml.v2.
 */
const DIALECT: YamlDialect = { separator: '_', allowsExpansion: false, winningMerge: 'last' };
const MAX_ACTIONS = 100;

/** Parses and validates a workflow file, and reports all of its problems at once. */
export function readWorkflow(text: string): ParsedWorkflow {
  const { file, problems } = readYaml(text, DIALECT, (source) => {
    const fields = { actions: withDefault(listType(uniquelyNamedAction(), { max: MAX_ACTIONS }), []) };
    // Other tools keep their settings in this file too, so an unknown key is accepted. One that looks like a typo of
    // `actions` gets a warning.
    const rootType = mappingType(
      { fields, acceptsUnknownKey: () => true, unknownKeys: 'warning' },
      'a mapping with actions',
    );
    const { actions = [] } = (source.root && rootType.read(source.root, source)) ?? {};
    const startOfFile = 0;
    if (source.errorCount === 0 && actions.length === 0)
      source.report(startOfFile, 'the file has no actions, so nothing will run', 'warning');
    return actions;
  });
  return { actions: file, problems };
}

/**
 * Rejects duplicate names. It ignores case, because each name labels a commit status, and GitHub ignores case there.
 */
function uniquelyNamedAction(): SchemaType<WorkflowAction> {
  const names = new Set<string>();
  return {
    name: workflowActionType.name,
    read(node: Node, source) {
      const action = workflowActionType.read(node, source);
      if (!action) return undefined;
      if (names.has(action.name.toLowerCase()))
        source.report(node, `another action has the name ${quote(action.name)}`);
      names.add(action.name.toLowerCase());
      return action;
    },
  };
}

/** Returns the result for an error that concerns the whole file. */
export function invalidWorkflowFile(message: string): ParsedWorkflow {
  return { actions: undefined, problems: [{ severity: 'error', line: 1, column: 1, message }] };
}
