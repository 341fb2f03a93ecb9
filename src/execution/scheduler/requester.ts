import { create } from '@bufbuild/protobuf';
import { type RequestMetadata, RequestMetadataSchema } from '../../protocol/proto/reapi.ts';
import type { Scope } from '../../protocol/scope.ts';
import type { RequestContext } from '../../transport/admission/request-context.ts';
import type { OperationRow } from './tables.ts';

/** The caller that requested an operation and its `RequestMetadata`, as they are stored in the operation's row. */
export type Requester = Omit<OperationRow, 'id' | 'job_id' | 'instance' | 'cancelled_at' | 'watcher' | 'abandon_at'>;

/** A caller whose own operations are wanted. One with a cache scope owns only those in that scope. */
export interface OperationOwner {
  readonly caller: string;
  readonly scope: Scope | undefined;
}

export function toOperationOwner({ caller, identity }: RequestContext): OperationOwner {
  return { caller: toRequesterText(caller), scope: identity.scope };
}

/** The caller of the determinism audit's operations. A client's is an address or has a prefix, so it is never this. */
export const AUDIT_CALLER = 'audit';

const MAX_FIELD_LENGTH = 512;

export function toRequester(metadata: RequestMetadata, caller: string): Requester {
  return {
    caller: toRequesterText(caller),
    tool_name: toRequesterText(metadata.toolDetails?.toolName),
    tool_version: toRequesterText(metadata.toolDetails?.toolVersion),
    invocation_id: toRequesterText(metadata.toolInvocationId),
    correlated_invocations_id: toRequesterText(metadata.correlatedInvocationsId),
    action_id: toRequesterText(metadata.actionId),
    action_mnemonic: toRequesterText(metadata.actionMnemonic),
    target_id: toRequesterText(metadata.targetId),
    configuration_id: toRequesterText(metadata.configurationId),
  };
}

export function toRequestMetadata(requester: Requester): RequestMetadata {
  return create(RequestMetadataSchema, {
    toolDetails: { toolName: requester.tool_name, toolVersion: requester.tool_version },
    toolInvocationId: requester.invocation_id,
    correlatedInvocationsId: requester.correlated_invocations_id,
    actionId: requester.action_id,
    actionMnemonic: requester.action_mnemonic,
    targetId: requester.target_id,
    configurationId: requester.configuration_id,
  });
}

/** Identifies the build that a request belongs to. Builds take turns in the queue: see store/fair-share.ts. */
export function getFairShareKey(requester: Requester): string {
  return (requester.correlated_invocations_id || requester.invocation_id || requester.caller).slice(0, 128);
}

/** Makes text safe to store. These fields are only informational, so a bad one is cleaned up rather than rejected. */
export function toRequesterText(text = ''): string {
  return text.slice(0, MAX_FIELD_LENGTH).replaceAll('\0', '');
}
