import { parseJsonItem, readItem } from '../items.ts';
import type { BuildRow, BuildsDb } from '../tables.ts';
import type { BuildFacts, TestRun } from '../views.ts';
import { describeConfiguration, getScopePrefix, getSeriesKey } from './configurations.ts';
import type { ConfigurationFacts } from './test-events.ts';
import type { TestConfiguration } from './views.ts';

/** The attempts that one build reported for one test target in one configuration. */
export interface ConfiguredTest {
  readonly label: string;
  readonly configuration: TestConfiguration;
  /** The name of the configuration's output directory, or empty if it is unknown. */
  readonly mnemonic: string;
  /** The series that the build's result belongs in. It differs from the team's if the build has a cache scope. */
  readonly series: string;
  readonly teamSeries: string;
  /** The attempts in the order of their run, shard and number. */
  readonly runs: TestRun[];
}

/** Attempts of one target beyond this number are ignored, as are its configurations beyond the next. */
const MAX_RUNS = 10_000;
const MAX_CONFIGURATIONS = 20;

/** Reads the test attempts that a build's events reported. It works while the build runs. */
export class BuildTests {
  readonly facts: BuildFacts;
  readonly #db: BuildsDb;
  readonly #build: BuildRow;
  readonly #configurations = new Map<string, Pick<ConfiguredTest, 'configuration' | 'mnemonic'>>();

  constructor(db: BuildsDb, build: BuildRow) {
    this.#db = db;
    this.#build = build;
    this.facts = JSON.parse(build.facts);
  }

  /** Yields the tests of these labels in order, and holds at most `MAX_RUNS` attempts at a time. */
  async *iterate(labels: readonly string[]): AsyncGenerator<ConfiguredTest[]> {
    const rows = await this.#db.query
      .selectFrom('kiln_build_items')
      .select(['owner', 'data'])
      .where('build', '=', this.#build.id)
      .where('kind', '=', 'test-run')
      .where('owner', 'in', labels)
      .orderBy('owner')
      .orderBy('name')
      .limit(MAX_RUNS)
      .execute();
    if (rows.length === MAX_RUNS && labels.length > 1) {
      rows.length = 0;
      for (const label of labels) yield* this.iterate([label]);
      return;
    }
    const runsByLabel = new Map(labels.map((label) => [label, [] as TestRun[]]));
    for (const row of rows) runsByLabel.get(row.owner)?.push(parseJsonItem<TestRun>(row));
    const tests: ConfiguredTest[] = [];
    for (const [label, runs] of runsByLabel) tests.push(...(await this.#splitByConfiguration(label, runs)));
    yield tests;
  }

  /** Returns one test for each configuration in which the label has attempts. */
  async load(label: string): Promise<ConfiguredTest[]> {
    return (await this.iterate([label]).next()).value ?? [];
  }

  async #splitByConfiguration(label: string, runs: TestRun[]): Promise<ConfiguredTest[]> {
    const tests = new Map<string, ConfiguredTest>();
    const ids = new Set<string>();
    for (const run of runs.sort((a, b) => a.run - b.run || a.shard - b.shard || a.attempt - b.attempt)) {
      const id = run.configuration ?? '';
      if (!ids.has(id) && ids.size === MAX_CONFIGURATIONS) continue;
      ids.add(id);
      const described = this.#configurations.get(id) ?? (await this.#describe(id));
      const { key } = described.configuration;
      if (!tests.has(key)) {
        const teamSeries = getSeriesKey(label, this.#build.source_repo, key);
        const series = getScopePrefix(this.#build.cache_scope) + teamSeries;
        tests.set(key, { label, ...described, series, teamSeries, runs: [] });
      }
      tests.get(key)?.runs.push(run);
    }
    return [...tests.values()].sort((a, b) => a.configuration.name.localeCompare(b.configuration.name));
  }

  async #describe(id: string): Promise<Pick<ConfiguredTest, 'configuration' | 'mnemonic'>> {
    const data = await readItem(this.#db.query, { build: this.#build.id, kind: 'configuration' }, id);
    const facts = data && parseJsonItem<ConfigurationFacts>({ data });
    const described = { configuration: describeConfiguration(facts, this.facts), mnemonic: facts?.mnemonic ?? '' };
    this.#configurations.set(id, described);
    return described;
  }
}
