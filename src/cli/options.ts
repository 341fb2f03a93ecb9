import { resolve } from 'node:path';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { SANDBOX_KINDS } from '../config/flags.ts';
import { describeLimits, type Limits, parseLimit } from '../config/limits.ts';
import { messageOf } from '../core/errors.ts';
import { parseProperty } from '../core/platform.ts';
import { parseCount } from '../core/units.ts';
import { LOG_LEVELS } from '../telemetry/levels.ts';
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
