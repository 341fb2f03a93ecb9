import { hash } from 'node:crypto';
import { equals } from '@bufbuild/protobuf';
import { forEachConcurrently } from '../../../../src/lib/async/batches.ts';
import { Code } from '../../../../src/lib/errors.ts';
import { Operations } from '../../../../src/protocol/proto/operations.ts';
import { ExecuteResponseSchema } from '../../../../src/protocol/proto/reapi.ts';
import { executeRemotely, unpackExecuteResponse } from '../../../../src/transport/client/execution-client.ts';
import { file } from '../../../support/client.ts';
import { bytesOf } from '../random.ts';
import { eventually } from '../waiting.ts';

const STEPS = 3;
/** Each try prints another line, so two results of one job cannot pass for the same. */
const COMMAND = 'sleep 0.$PAUSE && sha256sum <in >out && cat in >>out && cat /proc/sys/kernel/random/uuid';
const MISSING = /^(FAILED_PRECONDITION|NOT_FOUND) .*(missing|not in the CAS)/;
/** On a full disk, a command cannot even say so. */
const NO_SPACE = /^RESOURCE_EXHAUSTED|^exit code [12]: ($|.*No space left)/;

/** Runs chains of actions, each on the output of the last, and checks that every job ends once and is right. */
export class Jobs {
  name = 'jobs';
  lanes = 2;
  pauseMs = 100;
  /** What each operation answered, by its name. */
  #answers = new Map();
  #run;
  #count = 0;

  constructor(run) {
    this.#run = run;
  }

  async step(random) {
    let data = bytesOf(`${random.name}/${this.#count++}`, random.between(1, 100_000));
    const chain = { random, usedFrom: Date.now() };
    for (let step = 0; step < STEPS && data; step++) data = await this.#perform(data, step === 0, chain);
    return data !== undefined;
  }

  async audit() {
    const { retryingClient, report } = this.#run;
    await eventually(async () => {
      const { operations } = await retryingClient.call(Operations.method.listOperations, { name: '' });
      if (operations.length > 0)
        throw new Error(`${operations.length} operations never ended, such as ${operations[0].name}`);
    });
    await forEachConcurrently(this.#answers, 4, async ([name, answer]) => {
      const stored = await retryingClient.operation(name);
      if (!stored.done || !equals(ExecuteResponseSchema, unpackExecuteResponse(stored), answer))
        report.violation(`operation ${name} no longer has the answer that it gave`);
    });
  }

  /** Resolves to the output, or to nothing if the job failed in a way that the deployment allows. */
  async #perform(data, isNew, chain) {
    const { retryingClient, report, deployment } = this.#run;
    const inputs = { in: file(data, { stored: isNew }) };
    const env = { PATH: '/usr/bin:/bin', PAUSE: String(chain.random.between(0, 5)) };
    const fail = (problem) => {
      if (MISSING.test(problem) && deployment.retention.excuseLoss({ usedFrom: chain.usedFrom, writtenFrom: 0 }))
        report.count('jobs', 'lacked a blob that had been evicted, and said so');
      else if (deployment.fillsItsDisk && NO_SPACE.test(problem)) report.count('jobs', 'failed on a full disk');
      else report.violation(`a job failed: ${problem}`);
    };
    try {
      const response = await this.#execute(
        await retryingClient.action({ run: COMMAND, inputs, env, outputs: ['out'] }),
      );
      const { status, result } = response;
      if (status?.code === Code.ABORTED) return report.count('jobs', 'ended by the limit attempts');
      if (status?.code) return fail(`${Code[status.code]} ${status.message}`);
      if (result.exitCode !== 0)
        return fail(`exit code ${result.exitCode}: ${await retryingClient.text(result.stderrDigest)}`);
      const readFrom = Date.now();
      const output = await retryingClient.bytes(result.outputFiles[0].digest);
      chain.usedFrom = readFrom;
      if (!output.equals(Buffer.concat([Buffer.from(`${hash('sha256', data)}  -\n`), data])))
        return report.violation('a job had the wrong output');
      report.count('jobs', 'had the right output');
      return output;
    } catch (error) {
      if (error.code !== Code.FAILED_PRECONDITION && error.code !== Code.NOT_FOUND) throw error;
      return fail(`${Code[error.code]} ${error.message}`);
    }
  }

  async #execute({ digest }) {
    let name;
    const response = await executeRemotely(this.#run.retryingClient.remote, digest, {
      onUpdate: (operation) => ({ name } = operation),
    });
    if (!response.cachedResult) this.#answers.set(name, response);
    return response;
  }
}
