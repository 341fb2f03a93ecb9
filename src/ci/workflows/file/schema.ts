import { KilnError, quote } from '../../../lib/errors.ts';
import { attempt } from '../../../lib/outcomes.ts';
import { exactSize, HOUR, MiB, parseDuration } from '../../../lib/units.ts';
import {
  type Complain,
  defaulted,
  dictionary,
  type Fields,
  list,
  type MappingType,
  mapping,
  optional,
  required,
  type Shape,
  type Values,
} from '../../../lib/yaml/collections.ts';
import { suggest } from '../../../lib/yaml/problems.ts';
import { flag, integer, oneOf, quantity, scalar, size, type Type, text } from '../../../lib/yaml/scalars.ts';
import { DEFAULT_POOL, MAX_DISK, runSettingsOf } from '../../run-settings.ts';
import { checkFolder, checkText, checkVariables } from '../../runs/specs.ts';
import { type Action, PULL_REQUEST_TYPES, type PullRequestType, USUAL_TYPES } from './actions.ts';
import { checkCron } from './crons.ts';

/* The format is BuildBuddy's. It passes over a key that it does not know, so here that is only a warning. */

const LONGEST_MERGE_INTERVAL = 3 * HOUR;
const MAX_CRONS = 10;
const MAX_STEPS = 200;
export const IMAGE_NAME = /^ubuntu-\d\d\.\d\d$/;

function section<F extends Fields>(shape: Shape<F>, name?: string): MappingType<Values<F>> {
  return mapping({ ...shape, unknownKeys: 'warning' }, name);
}

/** Text that `check` does not throw for. */
function checked(name: string, check: (text: string) => unknown): Type<string> {
  return scalar(name, (text) => {
    check(text);
    return text;
  });
}

const property = (name: string): Type<string> =>
  checked('a quantity', (value) => runSettingsOf({ platform: { [name]: value }, headers: [] }));
const duration = quantity('a duration', parseDuration);
const patterns = defaulted(list(text), []);
const script = checked('shell text', (text) => checkText(text, 'a step'));

/** YAML 1.1 has `y` and `n` too. */
const yesOrNo: Type<boolean> = {
  name: flag.name,
  read(node, source) {
    const given = text.read(node, source);
    return given === undefined ? undefined : /^[yn]$/i.test(given) ? /y/i.test(given) : flag.read(node, source);
  },
};

const pullRequestType = scalar('a type of event', (text): PullRequestType => {
  const type = PULL_REQUEST_TYPES.find((type) => type === text);
  if (!type) throw new Error(`unknown type ${quote(text)}; ${suggest(text, PULL_REQUEST_TYPES)}`);
  return type;
});

const triggers = section({
  fields: {
    push: optional(
      section({
        fields: { branches: patterns, tags: patterns },
        check({ branches, tags }, complain) {
          if (branches.length + tags.length === 0) complain('with no branches or tags, no push matches', '', 'warning');
        },
      }),
    ),
    pullRequest: optional(
      section({
        fields: {
          branches: patterns,
          types: defaulted(list(pullRequestType), []),
          mergeWithBase: defaulted(yesOrNo, true),
          mergeWithBaseInterval: defaulted(duration, 0),
        },
        inert: { force_manual_merge_with_base: 'the runner always makes the merge itself' },
        check({ branches, mergeWithBaseInterval }, complain) {
          if (branches.length === 0) complain('with no branches, no pull request matches', '', 'warning');
          if (mergeWithBaseInterval > LONGEST_MERGE_INTERVAL)
            complain('it counts as 3h, the longest', 'merge_with_base_interval', 'notice');
        },
      }),
    ),
    schedule: optional(
      section({
        fields: { crons: defaulted(list(scalar('a schedule', checkCron), { max: MAX_CRONS }), []) },
      }),
    ),
  },
});

const FIELDS = {
  name: required(
    checked('text', (text) => {
      if (!/^\P{Cc}{1,255}$/u.test(text) || !text.trim()) throw new Error('a name is one line of 1 to 255 characters');
    }),
  ),
  triggers: optional(triggers),
  steps: defaulted(list(section({ fields: { run: required(script) } }, 'a step with run'), { max: MAX_STEPS }), []),
  bazelCommands: defaulted(list(script, { max: MAX_STEPS }), []),
  os: optional(oneOf('linux', 'darwin')),
  arch: optional(oneOf('amd64', 'arm64')),
  selfHosted: defaulted(yesOrNo, false),
  pool: optional(text),
  containerImage: optional(
    checked('an image', (text) => runSettingsOf({ platform: { 'container-image': imageOf(text) }, headers: [] })),
  ),
  resourceRequests: optional(
    section({
      fields: {
        cpu: optional(property('EstimatedCPU')),
        memory: optional(property('EstimatedMemory')),
        disk: optional(size(64 * MiB)),
      },
    }),
  ),
  user: optional(text),
  env: defaulted(dictionary(text, ''), []),
  timeout: optional(duration),
  gitFetchDepth: optional(integer(0, 2 ** 31 - 1)),
  gitCleanExclude: patterns,
  bazelWorkspaceDir: optional(checked('a folder', (text) => checkFolder(text, 'bazel_workspace_dir'))),
  platformProperties: defaulted(dictionary(text), []),
  allowConcurrentRuns: defaulted(yesOrNo, false),
  allowConcurrentRunsOnBranches: optional(list(text)),
  priority: optional(integer(-(2 ** 31), 2 ** 31 - 1)),
};
type Written = Values<typeof FIELDS>;

const written = section(
  {
    fields: FIELDS,
    inert: {
      git_fetch_filters: 'a runner keeps a mirror of the repository, and fetches only what is new',
      visibility: "who may see a run is the server's setting",
    },
    check: checkAction,
    tolerate({ name, key }, source) {
      const isTrigger = ['push', 'pull_request', 'schedule'].includes(name);
      if (isTrigger) source.report(key, `${name} has no effect here; indent it under triggers`, 'warning');
      return isTrigger;
    },
  },
  'an action',
);

export const action: Type<Action> = {
  name: written.name,
  read(node, source) {
    const errors = source.errors;
    const values = written.read(node, source);
    return values && source.errors === errors ? actionOf(values) : undefined;
  },
};

function checkAction(action: Written, complain: Complain): void {
  const { steps, bazelCommands, pool, selfHosted, env } = action;
  if (steps.length > 0 && bazelCommands.length > 0)
    complain('an action has steps or bazel_commands, and not both', 'bazel_commands');
  if (steps.length + bazelCommands.length === 0) complain('there is nothing to run: give it steps', 'name');
  if (pool && !selfHosted) complain('pool has no effect without self_hosted: true', 'pool', 'notice');
  if ((action.resourceRequests?.disk ?? 0) > MAX_DISK)
    complain(`the disk counts as ${exactSize(MAX_DISK)}, the largest`, 'resource_requests', 'warning');
  const badVariable = attempt(() => checkVariables(Object.fromEntries(env)));
  if (badVariable) complain(badVariable.message, 'env');
  const settings = attempt(() => runSettingsOf({ platform: platformOf(action), headers: [] }));
  if (settings instanceof KilnError) complain(settings.message, 'platform_properties');
  const routing = settings instanceof KilnError ? [] : settings.routing;
  for (const [name] of routing.filter(([name]) => !['OSFamily', 'Arch', 'Pool'].includes(name)))
    complain(
      `only a runner that offers ${name} with --platform will take this action`,
      'platform_properties',
      'warning',
    );
}

function actionOf(action: Written): Action {
  const { push, pullRequest: given, schedule } = action.triggers ?? {};
  const pullRequest = given && {
    ...given,
    types: given.types.length > 0 ? given.types : USUAL_TYPES,
    mergeWithBaseInterval: Math.min(given.mergeWithBaseInterval, LONGEST_MERGE_INTERVAL),
  };
  const commands = action.bazelCommands.map((text) => (/^\s*bazel/.test(text) ? text : `bazel ${text}`));
  return {
    name: action.name,
    triggers: { push, pullRequest, schedule },
    steps: [...action.steps.map(({ run }) => run), ...commands],
    env: Object.fromEntries(action.env),
    platform: platformOf(action),
    imageName: action.containerImage?.match(IMAGE_NAME)?.[0],
    timeoutMs: action.timeout,
    fetchDepth: action.gitFetchDepth,
    cleanExclude: action.gitCleanExclude,
    folder: action.bazelWorkspaceDir,
    priority: action.priority,
    concurrentOn: action.allowConcurrentRuns ? ['*'] : action.allowConcurrentRunsOnBranches,
  };
}

function platformOf(action: Written): Record<string, string> {
  const { cpu, memory, disk } = action.resourceRequests ?? {};
  const implied = {
    OSFamily: action.os,
    Arch: action.arch,
    Pool: action.selfHosted ? action.pool || DEFAULT_POOL[1] : '',
    'container-image': imageOf(action.containerImage ?? ''),
    dockerUser: action.user === 'root' ? 'root' : '',
    EstimatedCPU: cpu,
    EstimatedMemory: memory,
    EstimatedFreeDiskBytes: disk && exactSize(Math.min(disk, MAX_DISK)),
  };
  const given = Object.entries(implied).flatMap(([name, value]) => (value ? [[name, value]] : []));
  return Object.fromEntries([...given, ...action.platformProperties]);
}

function imageOf(text: string): string {
  return text === '' || text === 'none' || IMAGE_NAME.test(text) ? '' : text.replace(/^(docker:\/\/)?/, 'docker://');
}
