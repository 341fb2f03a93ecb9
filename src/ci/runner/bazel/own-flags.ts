import { posix } from 'node:path';
import { KiB, MiB } from '../../../lib/units.ts';

/** A place where a CI run's repository or steps give Bazel a flag. */
export interface OwnFlag {
  readonly name: string;
  readonly value: string;
  /** The file, as a path in the repository, or `a step`. */
  readonly source: string;
  readonly isInBazelrc: boolean;
  /** This is false in the .bazelrc of another workspace, and under a `--config` that nothing names. */
  readonly isInUse: boolean;
  /** Whether every build gets the flag, since it is in the workspace's .bazelrc and under no `--config`. */
  readonly isAlways: boolean;
}

/** The run's own text: its steps, and the values of its variables. */
export interface RunText {
  readonly steps: readonly string[];
  readonly env: Readonly<Record<string, string>>;
  readonly workingDirectory: string;
}

const FLAG_NAMES =
  'remote_(http_)?cache|remote_executor|bes_backend|config|build_metadata|invocation_policy|nohome_rc|' +
  'execution_log_(binary|json)_file';
/** Matches text that names the home directory's .bazelrc, which a step may be about to replace. */
const HOME_BAZELRC = '(~|HOME[}"]*)/\\.bazelrc';
/** The pattern for `grep -E` that finds the lines for `parseOwnFlags`. It leaves out the lines that are comments. */
export const OWN_FLAG_LINE = `^[[:space:]]*([^#[:space:]].*)?(--(${FLAG_NAMES})|${HOME_BAZELRC})`;

const FLAG = new RegExp(`--(?<name>${FLAG_NAMES})(?![\\w-])(?:(?:=| +(?![ -]))["']?(?<value>[^\\s"';)\\\\]*))?`, 'g');
const BAZELRC_NAME = /bazelrc|\.rc$/;
/** `--enable_platform_specific_config` turns these on. */
const PLATFORM_CONFIGS = ['linux', 'macos'];
/** The most text that variables add to all lines together. A line may name a large variable thousands of times. */
const MAX_EXPANSION = MiB;
/** Only this much of the steps is searched for a directory's name, because a repository may have thousands of those. */
const MAX_SEARCHED_SCRIPT = 32 * KiB;

/**
 * Finds the flags that decide where Bazel connects, in a run's text and in `found`, whose lines are `FILE`, a NUL and a
 * line of that file. This is only a reading of the text: the flags that a program computes are not found.
 */
export function parseOwnFlags(found: string, { steps, env, workingDirectory }: RunText): OwnFlag[] {
  const lines = [
    ...found.split('\n').flatMap((line) => {
      const [source = '', text] = line.split('\0', 2);
      return text === undefined ? [] : { source, text };
    }),
    ...[...steps, ...Object.values(env)].flatMap((all) => all.split('\n').map((text) => ({ source: 'a step', text }))),
  ];
  const script = steps.join('\n').slice(0, MAX_SEARCHED_SCRIPT);
  const workingPath = `${posix.normalize(workingDirectory)}/`;
  let expansion = 0;
  const expandVariable = (reference: string, name: string): string => {
    const value = Object.hasOwn(env, name) ? env[name] : undefined;
    if (value === undefined || expansion + value.length > MAX_EXPANSION) return reference;
    expansion += value.length;
    return value;
  };
  const canReach = (source: string): boolean => {
    const directory = posix.dirname(source);
    if (posix.basename(source) !== '.bazelrc' || directory === '.') return true;
    return workingPath.startsWith(`${directory}/`) || script.includes(directory);
  };
  const flags = lines.flatMap(({ source, text }) => {
    const isInBazelrc = BAZELRC_NAME.test(posix.basename(source));
    const config = isInBazelrc ? /^\s*[\w-]+:(\S+)/.exec(text)?.[1] : undefined;
    const expanded = text.replace(/(^|\s)#.*/s, '').replace(/\$\{?(\w+)\}?/g, expandVariable);
    const named = [...expanded.matchAll(FLAG)].map(({ groups }) => ({
      name: groups?.name?.replace('remote_http_cache', 'remote_cache') ?? '',
      value: groups?.value ?? '',
    }));
    // To replace the home directory's .bazelrc has the same effect as this flag.
    if (new RegExp(HOME_BAZELRC).test(text)) named.push({ name: 'nohome_rc', value: '' });
    const isReachable = canReach(source);
    return named.map((flag) => ({ ...flag, source, isInBazelrc, config, isReachable }));
  });

  const configs = findConfigsInUse(flags.filter(({ name, isReachable }) => name === 'config' && isReachable));
  return flags.map(({ config, isReachable, ...flag }) => ({
    ...flag,
    isInUse: isReachable && configs.has(config),
    isAlways: flag.source === '.bazelrc' && config === undefined,
  }));
}

/** Follows `--config` flags, each of which is itself under `config`. What is under no config is under `undefined`. */
function findConfigsInUse(flags: readonly { config: string | undefined; value: string }[]): Set<string | undefined> {
  const expansions = new Map<string | undefined, Set<string>>();
  for (const { config, value } of flags)
    expansions.set(config, (expansions.get(config) ?? new Set<string>()).add(value));
  const inUse = new Set<string | undefined>([undefined, ...PLATFORM_CONFIGS]);
  // Iterating over a set also visits what is added meanwhile.
  for (const config of inUse) for (const next of expansions.get(config) ?? []) inUse.add(next);
  return inUse;
}
