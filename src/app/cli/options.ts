import { resolve } from 'node:path';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { messageOf } from '../../lib/errors.ts';
import { LOG_LEVELS } from '../../lib/telemetry/levels.ts';
import { formatDuration, parseCount, parseDuration, parseSize } from '../../lib/units.ts';
import { MAX_CAPACITY } from '../../protocol/lease-terms.ts';
import { parseImagePattern, parseProperty } from '../../protocol/platform.ts';
import { SANDBOX_KINDS, WARM_DEFAULTS } from '../config/flags.ts';
import { describeLimits, type Limits, parseLimit } from '../config/limits.ts';
import { formatTable } from './output.ts';

/** Makes a parser's failure one that commander reports with the flag's name. */
export function parsed<T>(parse: (text: string) => T): (text: string) => T {
  return (text) => {
    try {
      return parse(text);
    } catch (error) {
      throw new InvalidArgumentError(messageOf(error));
    }
  };
}

export function repeated<T>(parse: (text: string) => T): (text: string, earlier?: T[]) => T[] {
  return (text, earlier = []) => [...earlier, parsed(parse)(text)];
}

export function countBetween(min: number, max: number): (text: string) => number {
  return parsed((text) => {
    const count = parseCount(text);
    if (count < min || count > max) throw new Error(`it must be from ${min} to ${max}`);
    return count;
  });
}

function positive(parse: (text: string) => number): (text: string) => number {
  return parsed((text) => {
    const amount = parse(text);
    if (amount === 0) throw new Error('it must be more than 0');
    return amount;
  });
}

export function folderPath(text: string): string {
  if (text === '') throw new InvalidArgumentError('it is empty');
  return resolve(text);
}

/** From each `--env NAME=VALUE`, or `--env NAME` for the value that it has here. */
export function variablesIn(given: readonly string[] = []): string[][] {
  return given.map((text) => (text.includes('=') ? text.split(/=(.*)/s, 2) : [text, process.env[text] ?? '']));
}

/** For the end of a command's help. */
export function examples(...lines: string[]): string {
  return `\nExamples:\n${lines.map((line) => `  ${line}`).join('\n')}`;
}

/** The flags of a worker, which a server takes too for its built-in one. */
export function addWorkerOptions(command: Command): void {
  command
    .option(
      '--platform <name=value>',
      'a platform property that the worker offers (repeatable)',
      repeated(parseProperty),
    )
    .addOption(new Option('--sandbox <kind>', 'how actions are confined (default: auto)').choices(SANDBOX_KINDS))
    .option(
      '--sandbox-mount <path>',
      'another folder that sandboxed actions may read (repeatable)',
      repeated(folderPath),
    )
    .option(
      '--container-image <pattern>',
      'an image that actions may run in, as docker://IMAGE; a * at the end stands for any rest (repeatable)',
      repeated(parseImagePattern),
    )
    .option(
      '--memory <size>',
      "what the memory estimates of running actions may add up to (default: the machine's)",
      positive(parseSize),
    )
    .option(
      '--max-warm <count>',
      `idle persistent workers and recycled workspaces to keep; 0 for none (default: ${WARM_DEFAULTS.maxWarm})`,
      countBetween(0, MAX_CAPACITY),
    )
    .option(
      '--warm-timeout <duration>',
      `how long an idle one is kept (default: ${formatDuration(WARM_DEFAULTS.warmTimeout)})`,
      positive(parseDuration),
    );
}

/** The flags of a command that runs until it is stopped. */
export function addServiceOptions(command: Command, limits: readonly (keyof Limits)[]): void {
  const parse = parsed((text) => parseLimit(text, limits));
  const addLimit = (text: string, earlier?: Partial<Limits>): Partial<Limits> => ({ ...earlier, ...parse(text) });
  command
    .option('--limit <name=value>', 'sets one of the limits below (repeatable)', addLimit)
    .addOption(new Option('--log-level <level>', 'what is logged to stderr').choices(LOG_LEVELS).default('info'))
    .option('--json', 'says that it has started in one line of JSON')
    .addHelpText('after', `\nLimits, with their defaults:\n${formatTable(describeLimits(limits), '  ')}`);
}
