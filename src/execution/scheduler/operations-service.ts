import { toBinary } from '@bufbuild/protobuf';
import { durationMs } from '@bufbuild/protobuf/wkt';
import { Code, KilnError } from '../../lib/errors.ts';
import { HOUR } from '../../lib/units.ts';
import type { Instances } from '../../protocol/instances.ts';
import { type Operation, Operations } from '../../protocol/proto/operations.ts';
import { RequestMetadataSchema } from '../../protocol/proto/reapi.ts';
import { parseInstanceName, parseScopedName } from '../../protocol/resource-name.ts';
import { type Call, REQUEST_METADATA_HEADER } from '../../transport/grpc/call.ts';
import { defineService, type Service } from '../../transport/grpc/service.ts';
import { listOperations } from './listing.ts';
import { toOperation } from './operation-record.ts';
import { cancelOperation, deleteOperation, getOperation } from './operations.ts';
import type { Pool } from './pool.ts';
import { requestMetadataOf } from './requester.ts';
import type { Scheduler } from './scheduler.ts';
import { watchOperation } from './watching.ts';

const CALLER_TRAILER = 'kiln-caller-bin';
const LONGEST_WAIT = HOUR;

export function operationsService(pools: Instances<Pool>): Service {
  const schedulerOf = (name: string): Scheduler => pools(parseScopedName(name, 'name').instance).scheduler;
  /** One developer must not end another's build, so that takes a role that is trusted with results. */
  const checkOwner = async (request: string, name: string, { visit }: Call): Promise<void> => {
    if (visit.may('write', request, parseScopedName(name, 'name').instance)) return;
    if ((await getOperation(schedulerOf(name), name)).caller === visit.caller) return;
    throw new KilnError(
      Code.PERMISSION_DENIED,
      "the operation is another caller's, and ending it takes the role write",
    );
  };
  return defineService(Operations, {
    async getOperation({ name }, call) {
      const record = await getOperation(schedulerOf(name), name);
      call.addTrailer(REQUEST_METADATA_HEADER, toBinary(RequestMetadataSchema, requestMetadataOf(record)));
      call.addTrailer(CALLER_TRAILER, Buffer.from(record.caller));
      return toOperation(record);
    },

    async listOperations({ name, filter, pageSize, pageToken }) {
      const instance = instanceOfCollection(name);
      const { operations, nextPageToken } = await listOperations(pools(instance).scheduler, {
        instance,
        filter,
        pageSize,
        pageToken,
      });
      return { operations: operations.map(toOperation), nextPageToken };
    },

    async cancelOperation({ name }, call) {
      await checkOwner('CancelOperation', name, call);
      await cancelOperation(schedulerOf(name), name);
      return {};
    },

    async deleteOperation({ name }, call) {
      await checkOwner('DeleteOperation', name, call);
      await deleteOperation(schedulerOf(name), name);
      return {};
    },

    async waitOperation({ name, timeout }, { signal, timeLeft }) {
      // It answers with the latest state a little before the caller would give up.
      const timeoutMs = Math.min(timeout ? durationMs(timeout) : LONGEST_WAIT, 0.9 * timeLeft, LONGEST_WAIT);
      let latest: Operation | undefined;
      for await (const record of watchOperation(schedulerOf(name), name, { signal, timeoutMs }))
        latest = toOperation(record);
      return latest ?? {};
    },
  });
}

/** BuildGrid's clients name the instance; Google's name the collection inside it. */
export function instanceOfCollection(name: string): string {
  return parseInstanceName(name.replace(/(^|\/)operations$/, ''), 'name');
}
