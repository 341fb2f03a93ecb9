import { fromBinary } from '@bufbuild/protobuf';
import {
  ACCEPTS_UNTRUSTED_RUNS,
  DEFAULT_RUNNER_POOL,
  HAS_CONTAINERS,
  ISOLATES_SECRETS,
} from '../../src/ci/run-settings.ts';
import { RUNNER_PROPERTY } from '../../src/protocol/platform.ts';
import { ActionSchema } from '../../src/protocol/proto/reapi.ts';
import { Runners } from '../../src/protocol/proto/runs.ts';
import { TestBot } from './bot.ts';
import { api } from './builds.ts';

const OFFERED = [RUNNER_PROPERTY, DEFAULT_RUNNER_POOL, HAS_CONTAINERS, ACCEPTS_UNTRUSTED_RUNS, ISOLATES_SECRETS];

/** Leases the next run as a runner would, so that a test decides when and how it ends. `runner` is the runner's id. */
export async function leaseRun(server, runner) {
  const client = server.admin ?? server.client;
  const bot = await TestBot.join(client, { id: runner, properties: Object.fromEntries(OFFERED) });
  const lease = await bot.take();
  const id = Buffer.from(fromBinary(ActionSchema, lease.payload.value).salt).toString();
  return {
    id,
    begin: (more) => client.call(Runners.method.beginRun, { leaseId: lease.id, ...more }),
    async finish(exitCode = 0) {
      await bot.finish(lease, { exitCode });
      // Looking at a run records its outcome at once.
      await api(server, `/runs/${id}`, { key: server.keys?.read });
      return id;
    },
  };
}

export async function finishNextRun(server, exitCode) {
  return (await leaseRun(server)).finish(exitCode);
}
