import { fromBinary } from '@bufbuild/protobuf';
import fc from 'fast-check';
import { beforeAll, describe, expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { DAY, MINUTE, SECOND } from '../../../src/lib/units.ts';
import { Operations } from '../../../src/protocol/proto/operations.ts';
import { RequestMetadataSchema, ExecutionStage_Value as Stage } from '../../../src/protocol/proto/reapi.ts';
import { unpackExecuteResponse } from '../../../src/transport/client/execution-client.ts';
import { failure } from '../../support/blobs.ts';
import { TestBot } from '../../support/bot.ts';
import { ManualClock, NEVER } from '../../support/clock.ts';
import { onEachQueue } from '../../support/queues.ts';
import { suiteScope } from '../../support/scope.ts';

onEachQueue((testServer) => {
  const { getOperation, listOperations, cancelOperation, deleteOperation, waitOperation } = Operations.method;
  const ALL = 'stage >= UNKNOWN';

  async function listAll(client, request) {
    const names = [];
    let pageToken = '';
    do {
      const page = await client.call(listOperations, { name: client.remote.instance, ...request, pageToken });
      names.push(...page.operations.map(({ name }) => name));
      pageToken = page.nextPageToken;
    } while (pageToken);
    return names;
  }

  test('an operation keeps its instance, its request metadata and its caller', async () => {
    const requestMetadata = {
      toolDetails: { toolName: 'bazel', toolVersion: '9' },
      toolInvocationId: 'build-1',
      targetId: '//a:b',
    };
    const server = await testServer();
    const client = server.connect({ instance: 'projects/p/instances/x', requestMetadata });
    const { name } = await client.start(await client.action());
    expect(name).toMatch(/^projects\/p\/instances\/x\/[^/]+$/);
    const trailers = await new Promise((onTrailers) => client.channel.unary(getOperation, { name }, { onTrailers }));
    const [encoded] = trailers.get('build.bazel.remote.execution.v2.requestmetadata-bin');
    expect(fromBinary(RequestMetadataSchema, encoded)).toMatchObject(requestMetadata);
    expect(trailers.get('kiln-caller-bin').toString()).toBe('127.0.0.1');
    expect(await listAll(client, { filter: 'target_id = //a:b & caller = 127.0.0.1' })).toEqual([name]);
    expect(await listAll(client, { name: 'projects/p/instances/x/operations' })).toEqual([name]);
    expect(await listAll(server.client)).toEqual([]);
    await expect(client.operation(name.replace('/x/', '/y/'))).rejects.toEqual(failure(Code.NOT_FOUND));
  });

  test('Cancel changes nothing once it is done, and Delete forgets it without stopping its work', async () => {
    const { client } = await testServer();
    const bot = await TestBot.join(client);
    const action = await client.action();
    const deleted = await client.start(action);
    await client.call(deleteOperation, { name: deleted.name });
    await expect(deleted.done).rejects.toEqual(failure(Code.NOT_FOUND));
    await bot.finish(await bot.take());
    expect((await client.cached(action)).exitCode).toBe(0);
    const kept = await client.start(await client.action());
    await bot.finish(await bot.take(), { exitCode: 2 });
    await client.call(cancelOperation, { name: kept.name });
    expect(unpackExecuteResponse(await client.operation(kept.name)).result.exitCode).toBe(2);
    for (const method of [getOperation, cancelOperation, deleteOperation, waitOperation]) {
      await expect(client.call(method, { name: deleted.name })).rejects.toEqual(failure(Code.NOT_FOUND));
    }
  });

  test('Wait gives the latest state at its timeout, and the result as soon as there is one', async () => {
    const clock = new ManualClock();
    const { client } = await testServer({ clock });
    const { name } = await client.start(await client.action());
    expect(
      (await clock.advanceUntil(client.call(waitOperation, { name, timeout: { seconds: 5n } }), SECOND)).done,
    ).toBe(false);
    const waiting = client.call(waitOperation, { name });
    const bot = await TestBot.join(client);
    await bot.finish(await bot.take());
    expect((await waiting).done).toBe(true);
  });

  test('finished operations are pruned by number and by age, and no others', async () => {
    const clock = new ManualClock();
    const { client } = await testServer({
      clock,
      limit: { keptOperations: 2, queueTimeout: NEVER, idleTransfer: NEVER },
    });
    const names = [];
    for (let count = 0; count < 5; count++) names.push((await client.start(await client.action())).name);
    for (const name of names.slice(1)) {
      clock.advance(1);
      await client.call(cancelOperation, { name });
    }
    clock.advance(MINUTE);
    await expect.poll(() => listAll(client, { filter: ALL })).toEqual([names[0], ...names.slice(3)]);
    await clock.advanceUntil(expect.poll(() => listAll(client, { filter: ALL })).toEqual([names[0]]), DAY / 4);
  });

  test('they are pruned by the size of their results too', async () => {
    const clock = new ManualClock();
    const { client } = await testServer({ clock, limit: { keptResults: 25_000 } });
    const action = await client.action();
    await client.cache(action, { executionMetadata: { worker: 'w'.repeat(10_000) } });
    for (let count = 0; count < 5; count++) await client.start(action);
    clock.advance(MINUTE);
    await expect.poll(() => listAll(client, { filter: ALL })).toHaveLength(2);
  });

  test('a page continues from the previous one, even if operations were added or removed', async () => {
    const { client } = await testServer();
    const start = async () => (await client.start(await client.action())).name;
    const names = [await start(), await start(), await start(), await start()];
    const first = await client.call(listOperations, { pageSize: 2 });
    await client.call(cancelOperation, { name: names[0] });
    await client.call(deleteOperation, { name: names[1] });
    names.push(await start());
    const second = await client.call(listOperations, { pageToken: first.nextPageToken });
    expect([...first.operations, ...second.operations].map(({ name }) => name)).toEqual(names);

    const refused = (request, field) =>
      expect(client.call(listOperations, request)).rejects.toEqual(failure(Code.INVALID_ARGUMENT, field));
    await refused({ pageToken: first.nextPageToken, filter: ALL }, 'page_token');
    await refused({ pageToken: 'nonsense' }, 'page_token');
    await refused({ pageSize: -1 }, 'page_size');
    await refused({ filter: `name = ${'x'.repeat(5000)}` }, 'filter-size');
    expect(await listAll(client, { filter: Array(500).fill('name>0').join('&') })).toHaveLength(4);
    expect(await listAll(client, { filter: "tool_name = ' or 1=1 --" })).toEqual([]);
  });

  describe('List, against a model', () => {
    const scope = suiteScope();
    const rows = [];
    let client;

    beforeAll(async () => {
      const clock = new ManualClock();
      const server = await testServer({ scope, clock, limit: { sessionTimeout: DAY } });
      client = server.client;
      const letters = fc.constantFrom('', 'a', 'b', 'B');
      const plans = fc.tuple(
        fc.constantFrom('queued', 'running', 'finished', 'cancelled'),
        fc.nat(1),
        letters,
        letters,
        letters,
        letters,
      );
      for (const [index, [fate, pause, toolName, toolVersion, invocation, correlated]] of fc
        .sample(plans, 30)
        .entries()) {
        const requestMetadata = {
          toolDetails: { toolName, toolVersion },
          toolInvocationId: invocation,
          correlatedInvocationsId: correlated,
        };
        const platform = { only: String(index) };
        const { name } = await server.connect({ scope, requestMetadata }).start(await client.action({ platform }));
        const row = { name: name.slice(1), stage: Stage.QUEUED, queued_time: clock.now(), tool_name: toolName };
        Object.assign(row, {
          tool_version: toolVersion,
          invocation_id: invocation,
          correlated_invocations_id: correlated,
        });
        clock.advance(pause * 500);
        if (fate === 'cancelled') await client.call(cancelOperation, { name });
        if (fate === 'running' || fate === 'finished') {
          const bot = await TestBot.join(client, { properties: platform });
          const lease = await bot.take();
          Object.assign(row, { stage: Stage.EXECUTING, start_time: clock.now() });
          if (fate === 'finished') await bot.finish(lease);
        }
        if (fate === 'cancelled' || fate === 'finished')
          Object.assign(row, { stage: Stage.COMPLETED, completed_time: clock.now() });
        rows.push(row);
      }
    });

    const FIELDS = [
      'name',
      'stage',
      'queued_time',
      'start_time',
      'completed_time',
      'tool_name',
      'tool_version',
      'invocation_id',
      'correlated_invocations_id',
    ];
    const SIGNS = { '=': [0], '!=': [-1, 1], '<': [-1], '<=': [-1, 0], '>': [1], '>=': [0, 1] };
    const compare = (a = Number.POSITIVE_INFINITY, b = Number.POSITIVE_INFINITY) => (a < b ? -1 : Number(a > b));
    const formatValue = (field, value) => {
      if (field === 'stage') return Stage[value];
      return field.endsWith('_time') ? new Date(value).toISOString() : JSON.stringify(value);
    };

    test('any filter, order and page size give what the model does', async () => {
      const field = fc.constantFrom(...FIELDS);
      const conditions = fc.array(fc.tuple(field, fc.constantFrom(...Object.keys(SIGNS)), fc.nat(29)), {
        maxLength: 2,
      });
      const keys = fc.uniqueArray(fc.tuple(field, fc.constantFrom(1, -1)), {
        selector: ([name]) => name,
        minLength: 1,
        maxLength: 3,
      });
      await fc.assert(
        fc.asyncProperty(conditions, keys, fc.integer({ min: 3, max: 31 }), async (drawn, keys, pageSize) => {
          const conditions = drawn.map(([field, operator, at]) => [
            field,
            operator,
            rows[at][field] ?? rows[at].queued_time,
          ]);
          const filter = [
            ...conditions.map(([field, operator, value]) => `${field} ${operator} ${formatValue(field, value)}`),
            ...keys.map(([field, sign]) => `sort_order = ${field}(${sign > 0 ? 'asc' : 'desc'})`),
          ].join(' & ');
          const order = [...keys, ['name', keys.at(-1)[1]]];
          const expected = rows
            .filter((row) =>
              conditions.every(
                ([field, operator, value]) => field in row && SIGNS[operator].includes(compare(row[field], value)),
              ),
            )
            .sort((a, b) => order.reduce((found, [field, sign]) => found || sign * compare(a[field], b[field]), 0));
          expect(await listAll(client, { filter, pageSize })).toEqual(expected.map(({ name }) => `/${name}`));
        }),
      );
    });
  });
});
