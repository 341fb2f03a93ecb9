import { create } from '@bufbuild/protobuf';
import { type RequestMetadata, RequestMetadataSchema } from '../../protocol/proto/reapi.ts';
import type { OperationRow } from './tables.ts';

/** The caller that requested an operation and its `RequestMetadata`, as they are stored in the operation's row. */
export type Requester = Omit<OperationRow, 'id' | 'job_id' | 'instance' | 'cancelled_at'>;

const MAX_FIELD_LENGTH = 512;

export function toRequester(metadata: RequestMetadata, caller: string): Requester {
  return {
    caller: sanitize(caller),
    tool_name: sanitize(metadata.toolDetails?.toolName),
    tool_version: sanitize(metadata.toolDetails?.toolVersion),
    invocation_id: sanitize(metadata.toolInvocationId),
    correlated_invocations_id: sanitize(metadata.correlatedInvocationsId),
    action_id: sanitize(metadata.actionId),
    action_mnemonic: sanitize(metadata.actionMnemonic),
    target_id: sanitize(metadata.targetId),
    configuration_id: sanitize(metadata.configurationId),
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

/** Identifies the build that a request belongs to. Builds take turns in the queue: see fair-share.ts. */
export function getFairShareKey(requester: Requester): string {
  return (requester.correlated_invocations_id || requester.invocation_id || requester.caller).slice(0, 128);
}

/** Makes text safe to store. These fields are only informational, so a bad one is cleaned up rather than rejected. */
function sanitize(text = ''): string {
  return text.slice(0, MAX_FIELD_LENGTH).replaceAll('\0', '');
}
