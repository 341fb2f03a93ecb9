import type { DescMessage, DescMethod, MessageShape } from '@bufbuild/protobuf';
import { isReaderUpload } from '../../cache/services/reader-uploads.ts';
import { isLogName, parseLogName, parseLogParent } from '../../execution/logstream/log-name.ts';
import { parseOperationsInstance } from '../../execution/scheduler/operations-service.ts';
import { Access } from '../../protocol/proto/access.ts';
import { ApiService } from '../../protocol/proto/api.ts';
import { Fetch, Push } from '../../protocol/proto/asset.ts';
import { Backends } from '../../protocol/proto/backends.ts';
import { Bots } from '../../protocol/proto/bots.ts';
import { NewerQueryBuildEvents, PublishBuildEvent, QueryBuildEvents } from '../../protocol/proto/build-events.ts';
import { Builds } from '../../protocol/proto/builds.ts';
import { ReferenceStorage } from '../../protocol/proto/buildstream.ts';
import { ByteStream } from '../../protocol/proto/bytestream.ts';
import { Health } from '../../protocol/proto/health.ts';
import { LogStreamService } from '../../protocol/proto/logstream.ts';
import { Operations } from '../../protocol/proto/operations.ts';
import { ActionCache, Capabilities, ContentAddressableStorage, Execution } from '../../protocol/proto/reapi.ts';
import { OlderServerReflection, ServerReflection } from '../../protocol/proto/reflection.ts';
import { Repos } from '../../protocol/proto/repos.ts';
import { Runners, Runs } from '../../protocol/proto/runs.ts';
import { Setup } from '../../protocol/proto/setup.ts';
import { Workers } from '../../protocol/proto/workers.ts';
import { parseInstanceName, parseReadName, parseScopedName, parseUploadName } from '../../protocol/resource-name.ts';
import type { DedicatedClassName } from '../../transport/admission/allowances.ts';
import type { RequiredPermission } from '../../transport/auth/authorizer.ts';
import type { Permission } from '../../transport/auth/roles.ts';
import type { MethodRule } from '../../transport/grpc/serve-call.ts';

type RuleEntry = [DescMethod, MethodRule];

/*
 * In a rule, `permission` is what the caller's role must grant, and `request` is the method's name in an ACL file.
 * `upload` allows writing blobs, `write` allows writing results, and `work` allows acting as a worker or a runner.
 */

/** The rule for a method that acts in one instance. `getInstance` must find the same instance as the handler does. */
function instanceRule<Input extends DescMessage>(
  method: DescMethod & { input: Input },
  permission: Permission,
  getInstance: (request: MessageShape<Input>) => string,
): RuleEntry {
  return [
    method,
    { rule: { permission, request: method.name }, getInstance: getInstance as MethodRule['getInstance'] },
  ];
}

/**
 * ACL files are in BuildGrid's format, and name the requests that they allow. This makes them match a method by another
 * name: that of the closest method that BuildGrid has.
 */
function withAclName(request: string, [method, entry]: RuleEntry): RuleEntry {
  return [method, { ...entry, rule: { ...(entry.rule as RequiredPermission), request } }];
}

/** Admits a reader's call if it uploads a file of its build's events. `ReaderUploads` then holds it to an allowance. */
function orReaderUpload([method, entry]: RuleEntry): RuleEntry {
  return [method, { ...entry, rule: { ...(entry.rule as RequiredPermission), mayBeException: isReaderUpload } }];
}

/** Gives a method whose calls stay open an allowance other than that of the cache's calls. */
function inClass(trafficClass: DedicatedClassName, [method, entry]: RuleEntry): RuleEntry {
  return [method, { ...entry, trafficClass }];
}

/** The rule for a method of ByteStream, which serves both blobs and log streams. Calls for a log stream stay open. */
function byteStreamRule(
  method: DescMethod,
  permission: Permission,
  parseBlobName: (name: string) => { instance: string },
): RuleEntry {
  const getName = (request: unknown): string => (request as { resourceName: string }).resourceName;
  return [
    method,
    {
      rule: { permission, request: method.name },
      getInstance: (request) => (isLogName(getName(request)) ? parseLogName : parseBlobName)(getName(request)).instance,
      findTrafficClass: (request) => (isLogName(getName(request)) ? 'streams' : undefined),
    },
  ];
}

/** The rule for a method whose request names no instance. */
const serverRule = (method: DescMethod, permission: Permission): RuleEntry => [method, { rule: { permission } }];
/** The rule for a method that is open to everyone. */
const probeRule = (method: DescMethod): RuleEntry => [method, { rule: 'probe' }];

const fromInstanceName = ({ instanceName }: { instanceName: string }): string => parseInstanceName(instanceName);
const fromLease = ({ lease }: { lease?: { instanceName: string } }): string =>
  fromInstanceName(lease ?? { instanceName: '' });
/** A scoped name is `INSTANCE/ID`, and names an operation or a bot session. */
const fromScopedName = ({ name }: { name: string }): string => parseScopedName(name, 'name').instance;

/** The permission that each gRPC method requires. A method that is missing here is refused to everyone. */
export const METHOD_RULES: ReadonlyMap<DescMethod, MethodRule> = new Map([
  probeRule(Health.method.check),
  inClass('health', probeRule(Health.method.watch)),
  serverRule(ServerReflection.method.serverReflectionInfo, 'read'),
  serverRule(OlderServerReflection.method.serverReflectionInfo, 'read'),
  serverRule(Setup.method.getBazelSetup, 'read'),
  serverRule(Access.method.whoAmI, 'read'),
  // A reader sees the same names in the metrics, and the same causes in the errors of its own calls.
  inClass('waiting', serverRule(Backends.method.checkBackends, 'read')),
  serverRule(Access.method.createKey, 'admin'),
  serverRule(Access.method.listKeys, 'admin'),
  serverRule(Access.method.revokeKey, 'admin'),
  serverRule(Access.method.listAuditLog, 'admin'),
  // Publishing build events needs only `read`, so that a developer who may only read the cache can still record a build
  // and see why it missed.
  serverRule(PublishBuildEvent.method.publishLifecycleEvent, 'read'),
  inClass('streams', serverRule(PublishBuildEvent.method.publishBuildToolEventStream, 'read')),
  // The handlers of the next six methods show a build only to a caller who may read every instance that the build used.
  serverRule(QueryBuildEvents.method.queryEventStreams, 'read'),
  serverRule(NewerQueryBuildEvents.method.queryEventStreams, 'read'),
  serverRule(Builds.method.explain, 'read'),
  serverRule(Builds.method.listCauses, 'read'),
  serverRule(Runs.method.listOutputs, 'read'),
  serverRule(ApiService.method.getInvocation, 'read'),
  serverRule(ApiService.method.getLog, 'read'),
  // The next two methods start CI runs. Their requests name no instance, so their handlers check it themselves.
  withAclName('Execute', serverRule(ApiService.method.run, 'execute')),
  // A workflow's run may write results and is given the repository's secrets, so starting one needs `write-shared`.
  withAclName('Execute', serverRule(ApiService.method.executeWorkflow, 'write-shared')),
  withAclName('Execute', instanceRule(Runs.method.startRun, 'execute', fromInstanceName)),
  withAclName('UpdateBotSession', instanceRule(Runners.method.beginRun, 'work', fromInstanceName)),
  withAclName('UpdateBotSession', instanceRule(Runners.method.appendLog, 'work', fromLease)),
  withAclName('UpdateBotSession', instanceRule(Runners.method.beginStep, 'work', fromLease)),
  withAclName('UpdateBotSession', instanceRule(Runners.method.addSnapshot, 'work', fromInstanceName)),
  // The report covers only the instances that the caller may read.
  serverRule(Builds.method.getAuditReport, 'read'),
  // A purge hides poisoned results from the action cache.
  serverRule(Builds.method.purge, 'admin'),
  serverRule(Builds.method.undoPurge, 'admin'),
  serverRule(Builds.method.listPurges, 'admin'),
  ...Repos.methods.map((method) => serverRule(method, 'admin')),

  instanceRule(Capabilities.method.getCapabilities, 'read', fromInstanceName),
  instanceRule(ContentAddressableStorage.method.findMissingBlobs, 'read', fromInstanceName),
  instanceRule(ContentAddressableStorage.method.batchReadBlobs, 'read', fromInstanceName),
  instanceRule(ContentAddressableStorage.method.getTree, 'read', fromInstanceName),
  instanceRule(ContentAddressableStorage.method.batchUpdateBlobs, 'upload', fromInstanceName),
  withAclName('BatchReadBlobs', instanceRule(ContentAddressableStorage.method.splitBlob, 'read', fromInstanceName)),
  withAclName(
    'BatchUpdateBlobs',
    instanceRule(ContentAddressableStorage.method.spliceBlob, 'upload', fromInstanceName),
  ),
  byteStreamRule(ByteStream.method.read, 'read', parseReadName),
  orReaderUpload(byteStreamRule(ByteStream.method.write, 'upload', parseUploadName)),
  orReaderUpload(byteStreamRule(ByteStream.method.queryWriteStatus, 'upload', parseUploadName)),
  instanceRule(ActionCache.method.getActionResult, 'read', fromInstanceName),
  instanceRule(ActionCache.method.updateActionResult, 'write', fromInstanceName),
  instanceRule(ReferenceStorage.method.status, 'read', fromInstanceName),
  instanceRule(ReferenceStorage.method.getReference, 'read', fromInstanceName),
  instanceRule(ReferenceStorage.method.updateReference, 'write', fromInstanceName),
  // Fetching an asset that is not cached also requires `upload`.
  inClass('waiting', instanceRule(Fetch.method.fetchBlob, 'read', fromInstanceName)),
  inClass('waiting', instanceRule(Fetch.method.fetchDirectory, 'read', fromInstanceName)),
  instanceRule(Push.method.pushBlob, 'write', fromInstanceName),
  instanceRule(Push.method.pushDirectory, 'write', fromInstanceName),
  instanceRule(LogStreamService.method.createLogStream, 'upload', ({ parent }) => parseLogParent(parent).instance),

  inClass('waiting', instanceRule(Execution.method.execute, 'execute', fromInstanceName)),
  inClass('waiting', instanceRule(Execution.method.waitExecution, 'read', fromScopedName)),
  instanceRule(Operations.method.getOperation, 'read', fromScopedName),
  inClass('waiting', instanceRule(Operations.method.waitOperation, 'read', fromScopedName)),
  instanceRule(Operations.method.listOperations, 'read', ({ name }) => parseOperationsInstance(name)),
  // Cancelling or deleting another caller's operation also requires `write-shared`.
  instanceRule(Operations.method.cancelOperation, 'execute', fromScopedName),
  instanceRule(Operations.method.deleteOperation, 'execute', fromScopedName),
  instanceRule(Bots.method.createBotSession, 'work', ({ parent }) => parseInstanceName(parent, 'parent')),
  instanceRule(Bots.method.updateBotSession, 'work', fromScopedName),
  withAclName('ListOperations', instanceRule(Workers.method.listWorkers, 'read', fromInstanceName)),
  withAclName('ListOperations', instanceRule(Workers.method.getWorker, 'read', fromInstanceName)),
  serverRule(Workers.method.drainWorker, 'admin'),
  serverRule(Workers.method.undrainWorker, 'admin'),
]);
