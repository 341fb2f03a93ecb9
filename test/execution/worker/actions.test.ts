import { chmodSync } from 'node:fs';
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

/** A server and a `kiln worker` for a suite. */
function siteWith(sandbox, asRoot) {
  const scope = suiteScope();
  const site = {};
  beforeAll(async () => {
    site.server = await testServer({ scope, maxSize: 256 * MiB });
    site.client = site.server.client;
    site.mounted = tempDir(scope);
    chmodSync(site.mounted, 0o755);
    const args = ['--sandbox', sandbox, '--slots', '4', '--sandbox-mount', site.mounted];
    const options = { scope, under: site.mounted, user: asRoot ? undefined : plainUser(scope) };
    site.worker = await workerProcess(site.server.grpcUrl, args, options);
    expect((await site.client.run({ run: 'id -u' })).stdout === '0\n').toBe(asRoot);
  });
  return site;
}

for (const asRoot of IS_ROOT ? [true, false] : [false]) {
  const user = asRoot ? 'as root' : 'as a plain user';

  describe(`a worker with no sandbox, ${user}`, () => {
    const site = siteWith('none', asRoot);
    for (const cases of [sandboxContract, inputCases, manyLinksCase, outputCases]) cases(site);
  });

  describeWith(['bubblewrap'], `a worker with bubblewrap, ${user}`, () => {
    const site = siteWith('bubblewrap', asRoot);
    for (const cases of [sandboxContract, inputCases, outputCases, confinementCases]) cases(site);
  });
}
