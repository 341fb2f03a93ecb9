import { Runners, Runs } from '../../src/protocol/proto/runs.ts';
import { TestBot } from './bot.ts';

/** Queues a run that checks nothing out, unless `spec` says otherwise. Returns its id. */
export async function queueRun(client, spec = {}) {
  return (await client.call(Runs.method.startRun, { steps: ['true'], skipCheckout: true, ...spec })).invocationId;
}

/** A runner whose every call a test makes. It offers `kiln.NAME=true` for each of `abilities`, and `properties`. */
export async function scriptedRunner(client, id, abilities = ['keeps-secrets'], properties = {}) {
  const offered = Object.fromEntries(['runner', ...abilities].map((name) => [`kiln.${name}`, 'true']));
  const bot = await TestBot.join(client, { id, properties: { ...offered, ...properties } });
  return {
    /** Waits for a run, and begins an attempt of it. */
    async begin() {
      const leased = await bot.take();
      const lease = { leaseId: leased.id };
      const assignment = await client.call(Runners.method.beginRun, lease);
      const { attempt, credential } = assignment;
      let sequence = 1;
      return {
        ...assignment,
        print: (text) =>
          client.call(Runners.method.appendLog, { lease, attempt, sequence: sequence++, data: Buffer.from(text) }),
        beginStep: (step, at) => client.call(Runners.method.beginStep, { lease, attempt, step, at }),
        finish: (exitCode, status) => bot.finish(leased, { exitCode }, status),
        save: () =>
          client.call(Runners.method.addSnapshot, { credential, snapshot: { manifest: `${'a'.repeat(64)}/1` } }),
      };
    },
  };
}
