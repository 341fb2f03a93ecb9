import { toBinary } from '@bufbuild/protobuf';
import { durationMs } from '@bufbuild/protobuf/wkt';
import { Code, invalidArgument, KilnError } from '../../lib/errors.ts';
import { HOUR } from '../../lib/units.ts';
import type { InstanceLookup } from '../../protocol/instances.ts';
import { type Operation, Operations } from '../../protocol/proto/operations.ts';
import { RequestMetadataSchema } from '../../protocol/proto/reapi.ts';
import { parseInstanceName, parseScopedName } from '../../protocol/resource-name.ts';
import { REQUEST_METADATA_HEADER, type ServerCall } from '../../transport/grpc/call.ts';
import { defineService, type RpcService } from '../../transport/grpc/service.ts';
import { type OperationRecord, toOperation } from './operation-record.ts';
import type { SchedulerPool } from './pool.ts';
import { toRequestMetadata } from './requester.ts';

/** This trailer of GetOperation names the caller that requested the operation. */
const CALLER_TRAILER = 'kiln-caller-bin';
const MAX_WAIT = HOUR;

/** Is told that a caller is about to cancel an operation. */
export type CancellationObserver = (operation: OperationRecord, caller: string) => Promise<void>;

/** Implements the `google.longrunning.Operations` service. */
export function createOperationsService(
  pools: InstanceLookup<SchedulerPool>,
  onCancel?: CancellationObserver,
): RpcService {
  const getPool = (name: string): SchedulerPool => pools(parseScopedName(name, 'name').instance);
  /**
   * One developer must not be able to stop another's build, so cancelling or deleting another caller's operation needs
   * the permission `write-shared`.
   */
  const getOperationToEnd = async (method: string, name: string, { context }: ServerCall): Promise<OperationRecord> => {
    const record = await getPool(name).operations.get(name);
    if (context.isOwnerOf(record) || context.hasPermission('write-shared', method, record.instance)) return record;
    throw new KilnError(
      Code.PERMISSION_DENIED,
      'the operation belongs to another caller; cancelling or deleting it requires the role write, with no cache scope',
    );
  };
  return defineService(Operations, {
    async getOperation({ name }, call) {
      const record = await getPool(name).operations.get(name);
      call.addTrailer(REQUEST_METADATA_HEADER, toBinary(RequestMetadataSchema, toRequestMetadata(record)));
      call.addTrailer(CALLER_TRAILER, Buffer.from(record.caller));
      return toOperation(record);
    },

    async listOperations({ name, filter, pageSize, pageToken }, { signal }) {
      const instance = parseOperationsInstance(name);
      const { store, scans, limits, policy } = pools(instance).scheduler;
      if (pageSize < 0) throw invalidArgument('page_size', `${pageSize} is negative`);
      if (Buffer.byteLength(filter) > limits.filterSize) {
        throw invalidArgument(
          'filter',
          `it is longer than the limit of ${limits.filterSize} bytes (raise it with --limit filter-size=SIZE)`,
        );
      }
      // A page size of 0 asks for the server's maximum.
      const size = Math.min(pageSize || policy.maxPageSize, policy.maxPageSize);
      const request = { instance, filter, pageSize: size, pageToken };
      const { operations, nextPageToken } = await scans.run(() => store.listOperations(request), signal);
      return { operations: operations.map(toOperation), nextPageToken };
    },

    async cancelOperation({ name }, call) {
      const record = await getOperationToEnd('CancelOperation', name, call);
      await onCancel?.(record, call.context.caller);
      await getPool(name).scheduler.store.cancelOperations([{ id: record.id, job_id: record.job_id }]);
      return {};
    },

    async deleteOperation({ name }, call) {
      const { id, job_id } = await getOperationToEnd('DeleteOperation', name, call);
      await getPool(name).scheduler.store.deleteOperation({ id, job_id });
      return {};
    },

    async waitOperation({ name, timeout }, call) {
      // Stop waiting shortly before the caller's deadline, so that it still receives the latest state.
      const timeoutMs = Math.min(timeout ? durationMs(timeout) : MAX_WAIT, 0.9 * call.timeLeftMs, MAX_WAIT);
      const { operations, watcher } = getPool(name);
      let latest: Operation | undefined;
      for await (const record of watcher.watch(await operations.get(name), call, { timeoutMs })) {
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
