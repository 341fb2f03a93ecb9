import { toBinary } from '@bufbuild/protobuf';
import { durationMs } from '@bufbuild/protobuf/wkt';
import { Code, KilnError } from '../../lib/errors.ts';
import { HOUR } from '../../lib/units.ts';
import type { InstanceLookup } from '../../protocol/instances.ts';
import { type Operation, Operations } from '../../protocol/proto/operations.ts';
import { RequestMetadataSchema } from '../../protocol/proto/reapi.ts';
import { parseInstanceName, parseScopedName } from '../../protocol/resource-name.ts';
import { REQUEST_METADATA_HEADER, type ServerCall } from '../../transport/grpc/call.ts';
import { defineService, type RpcService } from '../../transport/grpc/service.ts';
import type { SchedulerDeps } from './deps.ts';
import { listOperations } from './list-operations.ts';
import { toOperation } from './operation-record.ts';
import { cancelOperation, deleteOperation, getOperation } from './operations.ts';
import type { SchedulerPool } from './pool.ts';
import { toRequestMetadata } from './requester.ts';
import { watchOperation } from './watch-operation.ts';

/** This trailer of GetOperation names the caller that requested the operation. */
const CALLER_TRAILER = 'kiln-caller-bin';
const MAX_WAIT = HOUR;

/** Implements the `google.longrunning.Operations` service. */
export function createOperationsService(pools: InstanceLookup<SchedulerPool>): RpcService {
  const getScheduler = (name: string): SchedulerDeps => pools(parseScopedName(name, 'name').instance).scheduler;
  /**
   * One developer must not be able to stop another's build, so cancelling or deleting another caller's operation needs
   * the role `write`.
   */
  const assertMayEnd = async (method: string, name: string, { context }: ServerCall): Promise<void> => {
    if (context.hasPermission('write', method, parseScopedName(name, 'name').instance)) return;
    if ((await getOperation(getScheduler(name), name)).caller === context.caller) return;
    throw new KilnError(
      Code.PERMISSION_DENIED,
      'the operation belongs to another caller; cancelling or deleting it requires the role write',
    );
  };
  return defineService(Operations, {
    async getOperation({ name }, call) {
      const record = await getOperation(getScheduler(name), name);
      call.addTrailer(REQUEST_METADATA_HEADER, toBinary(RequestMetadataSchema, toRequestMetadata(record)));
      call.addTrailer(CALLER_TRAILER, Buffer.from(record.caller));
      return toOperation(record);
    },

    async listOperations({ name, filter, pageSize, pageToken }) {
      const instance = parseOperationsInstance(name);
      const { operations, nextPageToken } = await listOperations(pools(instance).scheduler, {
        instance,
        filter,
        pageSize,
        pageToken,
      });
      return { operations: operations.map(toOperation), nextPageToken };
    },

    async cancelOperation({ name }, call) {
      await assertMayEnd('CancelOperation', name, call);
      await cancelOperation(getScheduler(name), name);
      return {};
    },

    async deleteOperation({ name }, call) {
      await assertMayEnd('DeleteOperation', name, call);
      await deleteOperation(getScheduler(name), name);
      return {};
    },

    async waitOperation({ name, timeout }, { signal, timeLeftMs }) {
      // Stop waiting shortly before the caller's deadline, so that it still receives the latest state.
      const timeoutMs = Math.min(timeout ? durationMs(timeout) : MAX_WAIT, 0.9 * timeLeftMs, MAX_WAIT);
      let latest: Operation | undefined;
      for await (const record of watchOperation(getScheduler(name), name, { signal, timeoutMs })) {
        latest = toOperation(record);
      }
      return latest ?? {};
    },
  });
}

/**
 * Parses the `name` of ListOperations. BuildGrid's clients send `INSTANCE`, and Google's send `INSTANCE/operations`.
 */
export function parseOperationsInstance(name: string): string {
  return parseInstanceName(name.replace(/(^|\/)operations$/, ''), 'name');
}
