import { resolve } from 'node:path';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { errorMessage } from '../../lib/errors.ts';
import { LOG_LEVELS } from '../../lib/telemetry/levels.ts';
import { formatDuration, parseCount, parseDuration, parseSize } from '../../lib/units.ts';
import { MAX_CAPACITY } from '../../protocol/bots-extensions.ts';
import { parseImagePattern, parsePlatformProperty } from '../../protocol/platform.ts';
import { SANDBOX_KINDS, WARM_DEFAULTS } from '../config/flags.ts';
import { describeLimits, type Limits, parseLimit } from '../config/limits.ts';
import { formatTable } from './output.ts';

/** Makes a parser's failure one that commander reports with the flag's name. */
export function flagParser<T>(parse: (text: string) => T): (text: string) => T {
  return (text) => {
    try {
      return parse(text);
    } catch (error) {
      throw new InvalidArgumentError(errorMessage(error));
    }
  };
}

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

export function parsePathFlag(text: string): string {
  if (text === '') throw new InvalidArgumentError('it is empty');
  return resolve(text);
}

/** From each `--env NAME=VALUE`, or `--env NAME` for the value that it has here. */
export function parseEnvFlags(given: readonly string[] = []): string[][] {
  return given.map((text) => (text.includes('=') ? text.split(/=(.*)/s, 2) : [text, process.env[text] ?? '']));
}

/** For the end of a command's help. */
export function formatExamples(...lines: string[]): string {
  return `\nExamples:\n${lines.map((line) => `  ${line}`).join('\n')}`;
}

/** The flags of a worker, which a server takes too for its built-in one. */
export function addWorkerOptions(command: Command): void {
  command
    .option(
      '--platform <name=value>',
      'a platform property that the worker offers (repeatable)',
      repeatable(parsePlatformProperty),
    )
    .addOption(new Option('--sandbox <kind>', 'how actions are confined (default: auto)').choices(SANDBOX_KINDS))
    .option(
      '--sandbox-mount <path>',
      'another folder that sandboxed actions may read (repeatable)',
      repeatable(parsePathFlag),
    )
    .option(
      '--container-image <pattern>',
      'an image that actions may run in, as docker://IMAGE; a * at the end stands for any rest (repeatable)',
      repeatable(parseImagePattern),
    )
    .option(
      '--memory <size>',
      "what the memory estimates of running actions may add up to (default: the machine's)",
      positiveParser(parseSize),
    )
    .option(
      '--max-warm <count>',
      `idle persistent workers and recycled workspaces to keep; 0 for none (default: ${WARM_DEFAULTS.maxWarm})`,
      countParser(0, MAX_CAPACITY),
    )
    .option(
      '--warm-timeout <duration>',
      `how long an idle one is kept (default: ${formatDuration(WARM_DEFAULTS.warmTimeout)})`,
      positiveParser(parseDuration),
    );
}

/** The flags of a command that runs until it is stopped. */
export function addServiceOptions(command: Command, limits: readonly (keyof Limits)[]): void {
  const parse = flagParser((text) => parseLimit(text, limits));
  const addLimit = (text: string, previous?: Partial<Limits>): Partial<Limits> => ({ ...previous, ...parse(text) });
  command
    .option('--limit <name=value>', 'sets one of the limits below (repeatable)', addLimit)
    .addOption(new Option('--log-level <level>', 'what is logged to stderr').choices(LOG_LEVELS).default('info'))
    .option('--json', 'says that it has started in one line of JSON')
    .addHelpText('after', `\nLimits, with their defaults:\n${formatTable(describeLimits(limits), '  ')}`);
}
