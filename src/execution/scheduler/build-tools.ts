import { Code } from '../../lib/errors.ts';
import type { ExecuteResponse } from '../../protocol/proto/reapi.ts';

/**
 * These clients, named as in `RequestMetadata.tool_details`, keep a stream open for as long as they want a result. Any
 * other client may submit an action and come back for it later. Siso's name is the path of its package.
 */
const BUILD_TOOL_PATTERN = /^(bazel|buck2|pants|please)$|\bsiso\b/;

/** A build tool takes each of these in a response for a passing fault, and executes the action again. */
const RETRIED_CODES = [
  Code.CANCELLED,
  Code.UNKNOWN,
  Code.RESOURCE_EXHAUSTED,
  Code.ABORTED,
  Code.INTERNAL,
  Code.UNAVAILABLE,
];

export function isBuildTool(toolName: string): boolean {
  return BUILD_TOOL_PATTERN.test(toolName);
}

/**
 * Returns the response with a status that a build tool will not retry, or undefined if it has one already. The scheduler
 * has made every attempt that could help, and Bazel would otherwise repeat them all five more times, or start an
 * operation again that somebody has just cancelled.
 */
export function toFinalResponse(response: ExecuteResponse): ExecuteResponse | undefined {
  const { status } = response;
  if (!status || !RETRIED_CODES.includes(status.code)) return undefined;
  return { ...response, status: { ...status, code: Code.FAILED_PRECONDITION } };
}
