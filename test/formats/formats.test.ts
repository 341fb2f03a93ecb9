import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { Code } from '../../src/lib/errors.ts';
import { MINUTE } from '../../src/lib/units.ts';
import { TestBot } from '../support/bot.ts';
import { api } from '../support/builds.ts';
import { ManualClock } from '../support/clock.ts';
import { createKey } from '../support/keys.ts';
import { startOidcProvider } from '../support/oidc.ts';
import { PROJECT } from '../support/processes.ts';
import { scaled } from '../support/scale.ts';
import { suiteScope } from '../support/scope.ts';
import { describeWith } from '../support/tools.ts';
import { expectSampledAccess, expectSessionsGoOn, mockSampleProvider } from './access-answers.ts';
import { answersOf } from './answers.ts';
import { expectBackfilled } from './backfill.ts';
import { expectBackupRestores, saveBackup } from './backup.ts';
import { beginRun } from './begin-run.ts';
import { PLACES } from './places.ts';
import { expectSampledReports } from './report-answers.ts';
import { resumeInterruptedBuild } from './report-sample.ts';
import { expectBranchStatus, expectGitHubTasksGoOn, expectRerunGoesOn, expectSampledRuns } from './run-answers.ts';
import { buildWithLog, SECRET, storeSample } from './sample.ts';
import { expectLostPurgeNoticed, expectSampledScopes, expectScopedWorkGoesOn } from './scope-answers.ts';

/* Each folder of fixtures/ is what a release stored, with what that release answered. None is ever edited or removed. */

const FIXTURES = join(PROJECT, 'test/formats/fixtures');
/** The formats that a release has written. The others, apart from the newest, are opened only with KILN_TEST_FULL=1. */
const RELEASED = ['1'];
const NEW_FORMAT = process.env.KILN_NEW_FORMAT;
/** The sample waits for its builds to settle. */
const SAVING_TIMEOUT = 5 * MINUTE;
/** Under these limits no profile or test.xml can be read again, so the answers must come from what was stored of them. */
const NO_REREADING = { profileSize: 1, testReportSize: 1 };

for (const { name, tools, hasStore, start, open } of PLACES) {
  let shared;
  const pathsOf = (format) => ({
    fixture: join(FIXTURES, format, name),
    record: join(FIXTURES, format, name.replace(/\..*/, '.json')),
    backup: join(FIXTURES, format, 'backup.tar.gz'),
  });

  async function load(format) {
    const [place, { fixture, record }] = [await open(shared), pathsOf(format)];
    place.load(fixture);
    const { savedAt, names, answers } = JSON.parse(readFileSync(record, 'utf8'));
    // The clock stands at the time of saving, so that nothing in the fixture has expired.
    const clock = new ManualClock(savedAt);
    const provider = names.access && mockSampleProvider(names.access);
    const serve = () => place.serve({ clock, limit: NO_REREADING, signIn: provider?.signIn });
    return { place, names, answers, clock, provider, serve };
  }

  describeWith(tools, name, () => {
    const scope = suiteScope();
    beforeAll(async () => {
      shared = await start?.(scope);
    });

    if (NEW_FORMAT)
      test(
        `is saved as format ${NEW_FORMAT}`,
        async () => {
          const [place, { fixture, record, backup }] = [await open(shared), pathsOf(NEW_FORMAT)];
          const key = await createKey(place.flags, 'admin');
          const provider = await startOidcProvider();
          const downloads = hasStore && { fetchNetwork: ['127.0.0.1/32'] };
          const server = await place.serve({ signIn: { provider }, ...downloads });
          const names = await storeSample(server, { key, hasStore, provider });
          const answers = await answersOf(server, names);
          expect(answers.builds[1].explanation.rootCauses).toMatchObject([{ changed: ['main.c'] }]);
          expectSampledReports(answers.reports, names);
          expectSampledRuns(answers.ci, names);
          expectSampledScopes(answers.scopes, names);
          expectSampledAccess(answers.access);
          await server.drain();
          mkdirSync(join(FIXTURES, NEW_FORMAT), { recursive: true });
          writeFileSync(record, `${JSON.stringify({ savedAt: Date.now(), names, answers })}\n`, { flag: 'wx' });
          place.save(fixture);
          if (hasStore) await saveBackup(place, backup);
        },
        SAVING_TIMEOUT,
      );

    const allFormats = readdirSync(FIXTURES).sort((a, b) => a - b);
    const formats = allFormats.filter((format) =>
      scaled(true, RELEASED.includes(format) || format === allFormats.at(-1)),
    );

    test.each(formats)('of format %s opens whole, and its waiting work goes on', async (format) => {
      const { names, answers, clock, provider, serve } = await load(format);
      const server = await serve();
      expect(await answersOf(server, names)).toMatchObject(answers);
      await expectBranchStatus(server, names);

      const client = server.connect({ credentials: { token: names.key } });
      const bot = await TestBot.join(client, { properties: { pool: 'later' } });
      await bot.finish(await bot.take());
      expect(await client.stage(names.queued)).toBe('COMPLETED');
      expect((await beginRun(client)).assignment).toMatchObject({
        invocationId: names.runs[1],
        secrets: { DEPLOY: SECRET },
        snapshots: [{ id: names.runs[0], branch: 'main' }],
      });
      if (names.reruns) await expectRerunGoesOn(server, client, names);
      if (names.scoped) await expectScopedWorkGoesOn(server, client, names);
      if (names.access) await expectSessionsGoOn(server, provider, names.access);
      if (names.logged) {
        const later = await buildWithLog(server, names.key, 'after');
        const { causes } = await api(server, `/builds/${later}/explain`, { key: names.key });
        expect(causes).toMatchObject([{ summary: 'logged.h changed', comparedWith: [names.logged] }]);
      }
      if (names.interrupted) expect(await resumeInterruptedBuild(server, names)).toBe('Using <REDACTED> to fetch\n');
      if (!names.reported) await expectBackfilled(server, clock, names);
    });

    test.each(formats.filter((format) => format >= 6))(
      'of format %s goes on with its tasks for GitHub',
      async (format) => {
        const { place, names, serve } = await load(format);
        await expectGitHubTasksGoOn(place, serve, names);
      },
    );

    const backedUp = hasStore ? formats.filter((format) => format >= 7) : [];

    test.each(backedUp)('of format %s is restored from its backup', async (format) => {
      await expectBackupRestores(await load(format), pathsOf(format).backup);
    });

    test.each(backedUp)('of format %s has a marker that shows when a purge is lost', async (format) => {
      await expectLostPurgeNoticed(await load(format));
    });

    test('is refused, and left untouched, if a newer Kiln wrote the tables of any one part', async () => {
      const { place, serve } = await load(formats.at(-1));
      const parts = await place.queryEach('select part from kiln_schema');
      expect(parts.length).toBeGreaterThan(4);
      const original = await place.contents();
      for (const { part } of parts) {
        const move = (by) =>
          place.queryEach(`update kiln_schema set version = version + ${by} where part = '${part}' returning part`);
        await move(100);
        const before = await place.contents();
        expect(differences(original, before), part).not.toEqual([]);
        await expect(serve(), part).rejects.toMatchObject({
          code: Code.FAILED_PRECONDITION,
          message: expect.stringContaining('a newer Kiln wrote'),
        });
        expect(differences(before, await place.contents()), part).toEqual([]);
        await move(-100);
      }
    });
  });
}

function differences(before, after) {
  return Object.keys({ ...before, ...after }).filter((name) => before[name] !== after[name]);
}
