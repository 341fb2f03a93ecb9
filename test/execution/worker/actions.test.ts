import { chmodSync, statSync } from 'node:fs';
import { beforeAll, describe, expect } from 'vitest';
import { MiB } from '../../../src/lib/units.ts';
import { IS_ROOT, plainUser, workerProcess } from '../../support/processes.ts';
import { suiteScope, tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';
import { confinementCases } from './confinement-cases.ts';
import { inputCases, manyLinksCase } from './input-cases.ts';
import { outputCases } from './output-cases.ts';
import { sandboxContract } from './sandbox-contract.ts';

/** Starts a server and a `kiln worker` before a suite, and returns an object that will hold them. */
function setUpSuite(sandbox, asRoot) {
  const scope = suiteScope();
  const fixture = {};
  beforeAll(async () => {
    fixture.server = await testServer({ scope, dataDir: tempDir(scope), maxSize: 256 * MiB });
    fixture.client = fixture.server.client;
    fixture.mounted = tempDir(scope);
    chmodSync(fixture.mounted, 0o755);
    const args = ['--sandbox', sandbox, '--slots', '4', '--sandbox-mount', fixture.mounted];
    args.push('--limit', 'termination-grace=1s');
    const options = { scope, under: fixture.mounted, user: asRoot ? undefined : plainUser(scope) };
    fixture.worker = await workerProcess(fixture.server.grpcUrl, args, options);
    expect(statSync(fixture.worker.workDir).uid === 0).toBe(asRoot);
  });
  return fixture;
}

for (const asRoot of IS_ROOT ? [true, false] : [false]) {
  const user = asRoot ? 'as root' : 'as a plain user';

  describe(`a worker with no sandbox, ${user}`, () => {
    const fixture = setUpSuite('none', asRoot);
    for (const cases of [sandboxContract, inputCases, manyLinksCase, outputCases]) cases(fixture);
  });

  describeWith(['bubblewrap'], `a worker with bubblewrap, ${user}`, () => {
    const fixture = setUpSuite('bubblewrap', asRoot);
    for (const cases of [sandboxContract, inputCases, outputCases, confinementCases]) cases(fixture);
  });
}
