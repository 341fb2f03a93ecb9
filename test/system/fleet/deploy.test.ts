import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { readConfigFile } from '../../../src/app/config/config-file.ts';
import { PROJECT } from '../../support/processes.ts';

const pathOf = (name) => join(PROJECT, 'deploy', name);
const textOf = (name) => readFileSync(pathOf(name), 'utf8');

test.each(['all-in-one.yml', 'split/cache.yml', 'split/execution.yml'])('%s lints with nothing to say', (name) => {
  expect(readConfigFile(pathOf(name)).problems).toEqual([]);
});

test('the compose file and the manifests parse, and name every variable that fleet.yml needs', () => {
  const needed = new Set(textOf('fleet.yml').match(/KILN_\w+/g));
  const { services } = parse(textOf('compose.yml'), { merge: true });
  expect(new Set(Object.keys(services['kiln-1'].environment))).toEqual(needed);
  expect(Object.keys(services)).toEqual(expect.arrayContaining(textOf('nginx.conf').match(/kiln-\d/g)));
  const manifests = parseAllDocuments(textOf('kubernetes.yml'));
  expect(manifests.map((manifest) => [manifest.errors, manifest.get('kind')])).toEqual([
    [[], 'Service'],
    [[], 'Deployment'],
    [[], 'Deployment'],
  ]);
  expect(new Set(textOf('kubernetes.yml').match(/KILN_\w+/g))).toEqual(new Set([...needed, 'KILN_API_KEY']));
});
