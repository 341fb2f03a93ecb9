/*
 * Builds dist/: generates the protobuf code, compiles src/ and bundles the web UI. A step is skipped if neither its
 * inputs nor its outputs have changed since it last succeeded, so the tests can run this first at little cost.
 */

import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** This file holds a hash for each step, of its inputs and outputs as its last run left them. */
const STATE_FILE = 'dist/.build-state.json';
/** The versions of the tools and libraries are an input of every step. */
const COMMON_INPUTS = ['package-lock.json', 'scripts/build.js'];

const STEPS = [
  {
    command: ['buf', 'generate'],
    inputs: ['proto', 'buf.yaml', 'buf.gen.yaml'],
    outputs: () => ['src/protocol/proto/generated'],
  },
  {
    command: ['tsc'],
    inputs: ['src', 'tsconfig.json'],
    outputs: () =>
      readdirSync('dist')
        .map((name) => `dist/${name}`)
        .filter((path) => path !== 'dist/ui' && path !== STATE_FILE),
  },
  // The UI imports only types from src/, so src/ does not affect its bundle.
  { command: ['vite', 'build', 'ui'], inputs: ['ui'], outputs: () => ['dist/ui'] },
];

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
mkdirSync('dist', { recursive: true });
const state = readState();
for (const step of STEPS) {
  const name = step.command.join(' ');
  // The inputs are hashed before the run, so that an edit during it makes the next build run the step again.
  const inputsHash = hashFiles([...COMMON_INPUTS, ...step.inputs]);
  const hashStep = () => inputsHash + hashFiles(step.outputs());
  if (state[name] === hashStep()) continue;
  // tsc would leave the output of a source file that has been moved or deleted.
  for (const path of step.outputs()) rmSync(path, { recursive: true, force: true });
  run(step.command);
  state[name] = hashStep();
  writeFileSync(STATE_FILE, JSON.stringify(state));
}

function readState() {
  try {
    return JSON.parse(readFileSync(STATE_FILE, 'utf8'));
  } catch {
    return {};
  }
}

/** Hashes the names and contents of these files, and of all files below these directories. */
function hashFiles(paths) {
  const hash = createHash('sha256');
  for (const path of paths.flatMap(listFiles).sort()) {
    const contents = readFileSync(path);
    hash.update(`${path}\0${contents.length}\0`).update(contents);
  }
  return hash.digest('hex');
}

function listFiles(path) {
  if (!existsSync(path)) return [];
  return statSync(path).isDirectory() ? readdirSync(path).flatMap((name) => listFiles(join(path, name))) : [path];
}

/** Runs a program of one of the dependencies, and exits if it fails. */
function run([program, ...args]) {
  const PATH = [join(process.cwd(), 'node_modules/.bin'), process.env.PATH].join(delimiter);
  // Vitest sets NODE_ENV to `test`, with which Vite would bundle React's development build.
  const env = { ...process.env, PATH, NODE_ENV: 'production' };
  const { status, error } = spawnSync(program, args, { stdio: 'inherit', env, shell: process.platform === 'win32' });
  if (error) throw new Error(`cannot run ${program}: run \`npm ci\` first`, { cause: error });
  if (status !== 0) process.exit(status ?? 1);
}
