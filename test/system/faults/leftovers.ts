import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { tryOrError } from '../../../src/lib/results.ts';
import { processTable } from '../../support/processes.ts';

export function descriptorsOf(pid) {
  return readdirSync(`/proc/${pid}/fd`).map((fd) => String(tryOrError(() => readlinkSync(`/proc/${pid}/fd/${fd}`))));
}

/** The processes, mounts and loop devices that name something in a folder. */
export function tracesOf(folder) {
  const mentions = (text) => String(text).includes(`${folder}/`);
  const surroundings = (pid) => [
    tryOrError(() => readFileSync(`/proc/${pid}/environ`)),
    tryOrError(() => readlinkSync(`/proc/${pid}/cwd`)),
    tryOrError(() => descriptorsOf(pid).join()),
  ];
  const processes = processTable().filter(({ pid, args }) => [args, ...surroundings(pid)].some(mentions));
  const lines = [readFileSync('/proc/self/mounts', 'utf8'), execFileSync('losetup', ['--list'], { encoding: 'utf8' })];
  return [
    ...processes.map(({ pid, args }) => `process ${pid}: ${args}`),
    ...lines.join('').split('\n').filter(mentions),
  ];
}

export function expectNone(predicate, things) {
  if (things.length > 0) throw new Error(`this ${predicate}:\n${things.join('\n')}`);
}

/** A folder of Kiln's holds only its format, its lock and these names. */
export function expectOnly(folder, ...names) {
  const others = readdirSync(folder).filter((name) => !['kiln-format', 'kiln-lock', ...names].includes(name));
  expectNone(`is left in ${folder}`, others);
}
