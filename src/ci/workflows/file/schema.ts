import { KilnError, quote } from '../../../lib/errors.ts';
import { tryOrError } from '../../../lib/results.ts';
import { formatExactSize, HOUR, MiB } from '../../../lib/units.ts';
import {
  dictionaryType,
  type FieldValues,
  listType,
  type MappingShape,
  type MappingType,
  mappingType,
  optional,
  type ReportProblem,
  required,
  type SchemaFields,
  withDefault,
} from '../../../lib/yaml/collections.ts';
import { suggestName } from '../../../lib/yaml/problems.ts';
import {
  booleanType,
  enumType,
  integerType,
  type SchemaType,
  scalarType,
  sizeType,
  stringType,
} from '../../../lib/yaml/scalars.ts';
import type { MappingEntry, YamlSource } from '../../../lib/yaml/source.ts';
import { DEFAULT_RUNNER_POOL, MAX_RUN_DISK_SIZE, parseRunSettings } from '../../run-settings.ts';
import { checkEnvVariables, checkProcessText, checkWorkingDirectory } from '../../runs/specs.ts';
import {
  DEFAULT_PULL_REQUEST_TYPES,
  PULL_REQUEST_TYPES,
  type PullRequestType,
  type WorkflowAction,
} from './actions.ts';
import { parseCron } from './crons.ts';
import { refPatternsType } from './pattern-lists.ts';
import { findMissingTimeUnit, warnOfMissingCpuUnit, workflowDurationType, workflowTextType } from './values.ts';

/*
 * The schema of an action in a workflow file, which is a CI job and not a Bazel action. The format is BuildBuddy's.
 * BuildBuddy ignores unknown keys, so Kiln only warns about them. A field `fooBar` is the YAML key `foo_bar`.
 */

const MAX_MERGE_INTERVAL_MS = 3 * HOUR;
const MAX_CRONS = 10;
const MAX_STEPS = 200;
/** The only platform property of a run that is a duration. */
const MAX_STALE_PROPERTY = 'max-stale-fallback-snapshot-age';
export const IMAGE_ALIAS_PATTERN = /^ubuntu-\d\d\.\d\d$/;
/** Passed to `report` in place of a key, this reports a problem at the mapping itself. */
const WHOLE_MAPPING = '';

function section<F extends SchemaFields>(shape: MappingShape<F>, name?: string): MappingType<FieldValues<F>> {
  return mappingType({ ...shape, unknownKeys: 'warning' }, name);
}

/** Returns a type that is valid if a run would accept it as the value of the platform property `name`. */
const resourceQuantity = (name: string): SchemaType<string> =>
  workflowTextType('a quantity', (value) => parseRunSettings({ platform: { [name]: value }, headers: [] }));
const plainText = workflowTextType();
const branchPatterns = refPatternsType('branch');
const script = workflowTextType('a shell script', (text) => checkProcessText(text, 'a step'));

/** A boolean that also accepts `y` and `n`, as YAML 1.1 does. */
const yesOrNo: SchemaType<boolean> = {
  name: booleanType.name,
  read(node, source) {
    const value = stringType.read(node, source);
    if (value === undefined) return undefined;
    return /^[yn]$/i.test(value) ? /y/i.test(value) : booleanType.read(node, source);
  },
};

const pullRequestType = scalarType('a type of event', (text): PullRequestType => {
  const type = PULL_REQUEST_TYPES.find((type) => type === text);
  if (!type) throw new Error(`unknown type ${quote(text)}; ${suggestName(text, PULL_REQUEST_TYPES)}`);
  return type;
});

/** Says what to write in place of the filters of GitHub Actions. Returns whether the key is one of them. */
function explainFilterKey({ name, key }: MappingEntry, source: YamlSource): boolean {
  const [, filter, ignore] = /^(branches|tags|paths)(_ignore)?$/.exec(name) ?? [];
  if (filter !== 'paths' && !ignore) return false;
  const advice =
    filter === 'paths' ? 'an action runs whichever files have changed' : `write ${filter}: ["*", "!NAME"] instead`;
  source.report(key, `${name} has no effect; ${advice}`, 'warning');
  return true;
}

const triggers = section({
  // In GitHub Actions, `push:` with no value matches every push.
  emptyKeys: 'warning',
  fields: {
    push: optional(
      section({
        fields: { branches: withDefault(branchPatterns, []), tags: withDefault(refPatternsType('tag'), []) },
        acceptsUnknownKey: explainFilterKey,
        check({ branches, tags }, report) {
          if (branches.length + tags.length === 0)
            report('with no branches or tags, no push matches', WHOLE_MAPPING, 'warning');
        },
      }),
    ),
    pullRequest: optional(
      section({
        fields: {
          branches: withDefault(branchPatterns, []),
          types: withDefault(listType(pullRequestType), []),
          mergeWithBase: withDefault(yesOrNo, true),
          // All runs within a window of this length merge the same base commit, and so share cached results.
          mergeWithBaseInterval: withDefault(workflowDurationType, 0),
        },
        acceptsUnknownKey: explainFilterKey,
        ignored: { force_manual_merge_with_base: 'the runner always makes the merge itself' },
        check({ branches, mergeWithBaseInterval }, report) {
          if (branches.length === 0) report('with no branches, no pull request matches', WHOLE_MAPPING, 'warning');
          if (mergeWithBaseInterval > MAX_MERGE_INTERVAL_MS)
            report('the interval is capped at 3h', 'merge_with_base_interval', 'notice');
        },
      }),
    ),
    schedule: optional(
      section({
        fields: { crons: withDefault(listType(scalarType('a schedule', parseCron), { max: MAX_CRONS }), []) },
      }),
    ),
  },
});

const ACTION_FIELDS = {
  name: required(
    workflowTextType('text', (text) => {
      if (!/^\P{Cc}{1,255}$/u.test(text) || !text.trim())
        throw new Error('a name must be one line of 1 to 255 characters');
    }),
  ),
  triggers: optional(triggers),
  steps: withDefault(
    listType(section({ fields: { run: required(script) } }, 'a step with run'), { max: MAX_STEPS }),
    [],
  ),
  bazelCommands: withDefault(listType(script, { max: MAX_STEPS }), []),
  os: optional(enumType('linux', 'darwin')),
  arch: optional(enumType('amd64', 'arm64')),
  selfHosted: withDefault(yesOrNo, false),
  pool: optional(plainText),
  containerImage: optional(
    workflowTextType('an image', (text) =>
      parseRunSettings({ platform: { 'container-image': toImageProperty(text) }, headers: [] }),
    ),
  ),
  resourceRequests: optional(
    section({
      fields: {
        cpu: optional(warnOfMissingCpuUnit(resourceQuantity('EstimatedCPU'))),
        memory: optional(resourceQuantity('EstimatedMemory')),
        disk: optional(sizeType(64 * MiB)),
      },
    }),
  ),
  user: optional(plainText),
  // A variable with no value is set to ''.
  env: withDefault(dictionaryType(plainText, ''), []),
  timeout: optional(workflowDurationType),
  gitFetchDepth: optional(integerType(0, 2 ** 31 - 1)),
  gitCleanExclude: withDefault(listType(plainText), []),
  bazelWorkspaceDir: optional(
    workflowTextType('a directory', (text) => checkWorkingDirectory(text, 'bazel_workspace_dir')),
  ),
  platformProperties: withDefault(dictionaryType(plainText), []),
  allowConcurrentRuns: withDefault(yesOrNo, false),
  allowConcurrentRunsOnBranches: optional(branchPatterns),
  priority: optional(integerType(-(2 ** 31), 2 ** 31 - 1)),
};
type RawAction = FieldValues<typeof ACTION_FIELDS>;

const rawActionType = section(
  {
    fields: ACTION_FIELDS,
    ignored: {
      git_fetch_filters: 'a runner keeps a mirror of the repository, and fetches only what is new',
      visibility: "the server's settings decide who may see a run",
    },
    check: checkAction,
    acceptsUnknownKey({ name, key }, source) {
      const isTrigger = ['push', 'pull_request', 'schedule'].includes(name);
      if (isTrigger) source.report(key, `${name} has no effect here; indent it under triggers`, 'warning');
      return isTrigger;
    },
  },
  'an action',
);

export const workflowActionType: SchemaType<WorkflowAction> = {
  name: rawActionType.name,
  read(node, source) {
    const errors = source.errorCount;
    const values = rawActionType.read(node, source);
    return values && source.errorCount === errors ? toWorkflowAction(values) : undefined;
  },
};

function checkAction(action: RawAction, report: ReportProblem): void {
  const { steps, bazelCommands, pool, selfHosted, env } = action;
  if (steps.length > 0 && bazelCommands.length > 0)
    report('an action cannot have both steps and bazel_commands', 'bazel_commands');
  if (steps.length + bazelCommands.length === 0) report('there is nothing to run: give it steps', 'name');
  if (pool && !selfHosted) report('pool has no effect without self_hosted: true', 'pool', 'notice');
  if ((action.resourceRequests?.disk ?? 0) > MAX_RUN_DISK_SIZE)
    report(`the disk is capped at ${formatExactSize(MAX_RUN_DISK_SIZE)}`, 'resource_requests', 'warning');
  if (action.gitFetchDepth && action.triggers?.pullRequest?.mergeWithBase)
    report("a pull request's run fetches all of the history, which its merge needs", 'git_fetch_depth', 'notice');
  const missingUnit = findMissingTimeUnit(new Map(action.platformProperties).get(MAX_STALE_PROPERTY) ?? '');
  if (missingUnit) report(`${MAX_STALE_PROPERTY}: ${missingUnit}`, 'platform_properties', 'warning');
  const badVariable = tryOrError(() => checkEnvVariables(Object.fromEntries(env)));
  if (badVariable) report(badVariable.message, 'env');
  const settings = tryOrError(() => parseRunSettings({ platform: toPlatformProperties(action), headers: [] }));
  if (settings instanceof KilnError) report(settings.message, 'platform_properties');
  // `routing` has the properties that Kiln does not interpret itself, and that a runner must therefore offer.
  const routing = settings instanceof KilnError ? [] : settings.routing;
  for (const [name] of routing.filter(([name]) => !['OSFamily', 'Arch', 'Pool'].includes(name)))
    report(`only a runner that offers ${name} with --platform will take this action`, 'platform_properties', 'warning');
}

function toWorkflowAction(action: RawAction): WorkflowAction {
  const { push, pullRequest: rawPullRequest, schedule } = action.triggers ?? {};
  const pullRequest = rawPullRequest && {
    ...rawPullRequest,
    types: rawPullRequest.types.length > 0 ? rawPullRequest.types : DEFAULT_PULL_REQUEST_TYPES,
    mergeWithBaseInterval: Math.min(rawPullRequest.mergeWithBaseInterval, MAX_MERGE_INTERVAL_MS),
  };
  const commands = action.bazelCommands.map((text) => (/^\s*bazel/.test(text) ? text : `bazel ${text}`));
  return {
    name: action.name,
    triggers: { push, pullRequest, schedule },
    steps: [...action.steps.map(({ run }) => run), ...commands],
    env: Object.fromEntries(action.env),
    platform: toPlatformProperties(action),
    // An alias such as `ubuntu-22.04` is kept, for the repository's settings to resolve.
    imageName: action.containerImage?.match(IMAGE_ALIAS_PATTERN)?.[0],
    timeoutMs: action.timeout,
    fetchDepth: action.gitFetchDepth,
    cleanExclude: action.gitCleanExclude,
    workingDirectory: action.bazelWorkspaceDir,
    priority: action.priority,
    // These are the branches on which a newer run does not cancel an older one.
    concurrentOn: action.allowConcurrentRuns ? ['*'] : action.allowConcurrentRunsOnBranches,
  };
}

function toPlatformProperties(action: RawAction): Record<string, string> {
  const { cpu, memory, disk } = action.resourceRequests ?? {};
  const implied = {
    OSFamily: action.os,
    Arch: action.arch,
    // `DEFAULT_RUNNER_POOL` is a pair of the property's name and its value.
    Pool: action.selfHosted ? action.pool || DEFAULT_RUNNER_POOL[1] : '',
    'container-image': toImageProperty(action.containerImage ?? ''),
    dockerUser: action.user === 'root' ? 'root' : '',
    EstimatedCPU: cpu,
    EstimatedMemory: memory,
    EstimatedFreeDiskBytes: disk && formatExactSize(Math.min(disk, MAX_RUN_DISK_SIZE)),
  };
  const impliedEntries = Object.entries(implied).flatMap(([name, value]) => (value ? [[name, value]] : []));
  return Object.fromEntries([...impliedEntries, ...action.platformProperties]);
}

/** Returns the value for `container-image`. It is empty for an alias, which the repository's settings resolve later. */
function toImageProperty(text: string): string {
  return text === '' || text === 'none' || IMAGE_ALIAS_PATTERN.test(text)
    ? ''
    : text.replace(/^(docker:\/\/)?/, 'docker://');
}
