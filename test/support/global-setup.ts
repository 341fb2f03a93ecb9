/*
 * Tests import src/, but the threads and processes that they start load dist/. This brings dist/ up to date before each
 * run, so that both are the same code.
 */

import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import type { TestProject } from 'vitest/node';

const BUILD_SCRIPT = fileURLToPath(new URL('../../scripts/build.js', import.meta.url));

export default function setup(project: TestProject): void {
  build();
  project.onTestsRerun(build);
}

function build(): void {
  execFileSync(process.execPath, [BUILD_SCRIPT], { stdio: 'inherit' });
}
