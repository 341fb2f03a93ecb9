import { resolve } from 'node:path';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { errorMessage } from '../../lib/errors.ts';
import { parseDeniedSyscall } from '../../lib/linux/seccomp.ts';
import { parseNameValue } from '../../lib/name-value.ts';
import { LOG_LEVELS } from '../../lib/telemetry/levels.ts';
import { formatDuration, parseCount, parseDuration, parseSize } from '../../lib/units.ts';
import { MAX_CAPACITY } from '../../protocol/bots-extensions.ts';
import { parseLimitSize } from '../../protocol/estimates.ts';
import { parseImagePattern, parsePropertyPattern } from '../../protocol/platform.ts';
import { DEFAULT_ROOT_PATH, parseRootPath } from '../../protocol/sandbox-settings.ts';
import { CGROUP_MODES, PROCESS_LIMIT_RANGE, SANDBOX_KINDS, WARM_DEFAULTS } from '../config/flags.ts';
import { describeLimits, type Limits, parseLimit } from '../config/limits.ts';
import { formatTable } from './output.ts';

/** Wraps a parser so that commander reports its errors as an invalid argument, with the flag's name. */
export function flagParser<T>(parse: (text: string) => T): (text: string) => T {
  return (text) => {
    try {
      return parse(text);
    } catch (error) {
      throw new InvalidArgumentError(errorMessage(error));
    }
  };
}

/** Returns a parser for a flag that may be given several times. It collects the values in an array. */
export function repeatable<T>(parse: (text: string) => T): (text: string, previous?: T[]) => T[] {
  return (text, previous = []) => [...previous, flagParser(parse)(text)];
}

export function countParser(min: number, max: number): (text: string) => number {
  return flagParser((text) => {
    const count = parseCount(text);
    if (count < min || count > max) throw new Error(`it must be from ${min} to ${max}`);
    return count;
  });
}

function positiveParser(parse: (text: string) => number): (text: string) => number {
  return flagParser((text) => {
    const amount = parse(text);
    if (amount === 0) throw new Error('it must be more than 0');
    return amount;
  });
}

/** Resolves a flag's file or directory path to an absolute one. */
export function parsePathFlag(text: string): string {
  if (text === '') throw new InvalidArgumentError('the path must not be empty');
  return resolve(text);
}

/** Parses `--env` flags into name and value pairs. A `NAME` with no value takes it from this process's environment. */
export function parseEnvFlags(given: readonly string[] = []): string[][] {
  // The regular expression splits only at the first "=".
  return given.map((text) => (text.includes('=') ? text.split(/=(.*)/s, 2) : [text, process.env[text] ?? '']));
}

/** Formats the "Examples:" section at the end of a command's help. */
export function formatExamples(...lines: string[]): string {
  return `\nExamples:\n${lines.map((line) => `  ${line}`).join('\n')}`;
}

/**
 * Adds the flags that `kiln worker` shares with `kiln server start`, which applies them to its built-in worker. A
 * recycled workspace is an action's directory that the worker keeps for a later action to reuse.
 */
export function addWorkerOptions(command: Command): void {
  command
    .option(
      '--platform <name=value>',
      'a platform property that the worker offers (repeatable)',
      repeatable(parseNameValue),
    )
    .option('--reserved', 'make the worker take only the actions that ask for its pool, given by --platform Pool=NAME')
    .option(
      '--ignore-property <name>',
      'a platform property to disregard in actions; a trailing * matches any suffix (repeatable)',
      repeatable(parsePropertyPattern),
    )
    .addOption(
      new Option(
        '--sandbox <kind>',
        'how to sandbox actions (default: auto, which uses bubblewrap if it works)',
      ).choices(SANDBOX_KINDS),
    )
    .option(
      '--sandbox-mount <path>',
      'an extra host directory that sandboxed actions may read (repeatable)',
      repeatable(parsePathFlag),
    )
    .option(
      '--sandbox-allow-syscall <name>',
      "a system call to take off the sandbox's deny list, such as io_uring_setup (repeatable)",
      repeatable(parseDeniedSyscall),
    )
    .option(
      '--input-root <path>',
      `where sandboxed actions see their inputs; at /, they see nothing else (default: ${DEFAULT_ROOT_PATH})`,
      flagParser(parseRootPath),
    )
    .option(
      '--container-image <pattern>',
      'a container image that actions may run in, as docker://IMAGE; a trailing * matches any suffix (repeatable)',
      repeatable(parseImagePattern),
    )
    .option(
      '--memory <size>',
      "the memory that running actions may use together, such as 16G (default: most of the machine's)",
      positiveParser(parseSize),
    )
    .option(
      '--memory-limit <size>',
      'the memory that one action may use, unless it sets memory-limit (default: 3/4 of --memory or more)',
      flagParser(parseLimitSize),
    )
    .option(
      '--disk-limit <size>',
      'the disk space that one action may use, unless it sets disk-limit (default: 3/4 of the spare space or more)',
      flagParser(parseLimitSize),
    )
    .option(
      '--process-limit <count>',
      'the number of processes and threads that one action may have (default: 256 per slot, and at least 4096)',
      countParser(...PROCESS_LIMIT_RANGE),
    )
    .addOption(
      new Option(
        '--cgroups <mode>',
        'whether control groups enforce the limits (default: auto, which uses them if it may)',
      ).choices(CGROUP_MODES),
    )
    .option(
      '--max-warm <count>',
      `the number of idle persistent workers and recycled workspaces to keep; 0 disables both (default: ${WARM_DEFAULTS.maxWarm})`,
      countParser(0, MAX_CAPACITY),
    )
    .option(
      '--warm-timeout <duration>',
      `how long to keep an idle persistent worker or recycled workspace (default: ${formatDuration(WARM_DEFAULTS.warmTimeout)})`,
      positiveParser(parseDuration),
    );
}

/** Adds the flags of a long-running command. `limits` are the limits that its `--limit` flag can set. */
export function addServiceOptions(command: Command, limits: readonly (keyof Limits)[]): void {
  const parse = flagParser((text) => parseLimit(text, limits));
  const addLimit = (text: string, previous?: Partial<Limits>): Partial<Limits> => ({ ...previous, ...parse(text) });
  command
    .option('--limit <name=value>', 'set one of the limits listed below (repeatable)', addLimit)
    .addOption(
      new Option('--log-level <level>', 'the lowest level of message to log to stderr')
        .choices(LOG_LEVELS)
        .default('info'),
    )
    .option('--json', 'print the startup message as one line of JSON')
    .addHelpText('after', `\nLimits, with their defaults:\n${formatTable(describeLimits(limits), '  ')}`);
}
