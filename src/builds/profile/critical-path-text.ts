import { SECOND } from '../../lib/units.ts';
import type { BuildFacts } from '../views.ts';
import { getStepDescription, inferFromDescription, type ReportedAction } from './action-identity.ts';
import { readProfileText } from './profile-text.ts';
import { attributeTime, createTimeParts } from './time-parts.ts';
import type { TimePart, TimeParts } from './views.ts';

/*
 * Bazel puts its critical path in a build event as text, so it arrives even when the profile cannot be uploaded:
 *
 *   Critical Path: 4.51s, Remote (99.91% of the time): [parse: 2.22%, queue: 82.62%, …]
 *     4.51s, Remote (99.91% of the time): [parse: 2.22%, queue: 82.62%, …] action 'Compiling a.cc'
 *     0.00s runfiles for //:test
 *
 * The last step comes first. Numbers are in the client's locale, so their decimal mark may be a comma.
 */

export interface ReportedPath {
  readonly durationMs: number;
  /** Bazel's own division of the whole path, which is known even if the text is cut off. */
  readonly parts?: TimeParts;
  readonly steps: ReportedAction[];
}

const LINE = /^(?:Critical Path:| ) (\d{1,9}[.,]\d{1,9})s(?:, \w+ \([^)]*\): \[([^\]]*)\])?(?: (.+))?$/;
const SHARE = /(\w+): (\d{1,3}[.,]\d{1,9})%/g;

/** Bazel's `network` is lookups and downloads together, so here both count as `download`. */
const PARTS_BY_NAME = new Map<unknown, TimePart>([
  ['queue', 'workerQueue'],
  ['upload', 'upload'],
  ['network', 'download'],
  ['fetch', 'download'],
  ['setup', 'workerTransfer'],
  ['processOutputs', 'workerTransfer'],
  ['process', 'remoteRun'],
]);

/** Returns the critical path that a build's events give, with as many of its last steps as were kept of the text. */
export function parseCriticalPathText({ logs = [] }: BuildFacts): ReportedPath | undefined {
  const [first = '', ...rest] = logs.find(({ name }) => name === 'critical path')?.text?.split(/\r?\n/) ?? [];
  const whole = first.startsWith('Critical Path:') ? parseLine(first) : undefined;
  if (!whole) return undefined;
  const steps = rest.reverse().flatMap((line): ReportedAction[] => {
    const step = parseLine(line);
    // The text may end in the middle of a step's name.
    if (!step || !/^action '.*'$|^runfiles for /s.test(step.name)) return [];
    const description = readProfileText(getStepDescription(step.name));
    return [{ ...inferFromDescription(description), description, output: '', ...step.times }];
  });
  return { ...whole.times, steps };
}

function parseLine(line: string): { name: string; times: { durationMs: number; parts: TimeParts } } | undefined {
  const [, seconds, shares = '', name = ''] = LINE.exec(line) ?? [];
  if (seconds === undefined) return undefined;
  const durationMs = Math.round(parseDecimal(seconds) * SECOND);
  const parts = createTimeParts(durationMs);
  for (const [, share, percent = ''] of shares.matchAll(SHARE)) {
    const part = PARTS_BY_NAME.get(share);
    if (part) attributeTime(parts, part, parts[part] + (durationMs * parseDecimal(percent)) / 100);
  }
  return { name, times: { durationMs, parts } };
}

function parseDecimal(text: string): number {
  return Number(text.replace(',', '.'));
}
