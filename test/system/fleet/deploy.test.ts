import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { readConfigFile } from '../../../src/app/config/config-file.ts';
import { PROJECT } from '../../support/processes.ts';

const pathOf = (name) => join(PROJECT, 'deploy', name);
const textOf = (name) => readFileSync(pathOf(name), 'utf8');

test.each(['all-in-one.yml', 'split/cache.yml', 'split/execution.yml'])('%s lints with nothing to say', (name) => {
  expect(readConfigFile(pathOf(name)).problems).toEqual([]);
});

test('the compose file sets every variable that fleet.yml needs, and none that it does not read', () => {
  const { services } = parse(textOf('compose.yml'), { merge: true });
  const given = Object.keys(services['kiln-1'].environment);
  expect(given).toEqual(expect.arrayContaining(textOf('fleet.yml').match(/(?<=^[^#\n]*\$)KILN_\w+/gm)));
  expect(textOf('fleet.yml').match(/KILN_\w+/g)).toEqual(expect.arrayContaining(given));
  expect(Object.keys(services)).toEqual(expect.arrayContaining(textOf('nginx.conf').match(/kiln-\d/g)));
});
