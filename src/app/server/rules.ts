import type { DescMessage, DescMethod, MessageShape } from '@bufbuild/protobuf';
import { isLogName, parseLogName, parseLogParent } from '../../execution/logstream/log-name.ts';
import { instanceOfCollection } from '../../execution/scheduler/operations-service.ts';
import { Access } from '../../protocol/proto/access.ts';
import { ApiService } from '../../protocol/proto/api.ts';
import { Fetch, Push } from '../../protocol/proto/asset.ts';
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
import { parseInstanceName, parseReadName, parseScopedName, parseUploadName } from '../../protocol/resource-name.ts';
import type { Demand } from '../../transport/auth/guard.ts';
import type { Permission } from '../../transport/auth/roles.ts';
import type { MethodRule } from '../../transport/grpc/serving.ts';

type Entry = [DescMethod, MethodRule];

/** A method that acts in an instance. `instanceOf` must read it as the method's handler does. */
function within<Input extends DescMessage>(
  method: DescMethod & { input: Input },
  needs: Permission,
  instanceOf: (request: MessageShape<Input>) => string,
): Entry {
  return [method, { rule: { needs, request: method.name }, instanceOf: instanceOf as MethodRule['instanceOf'] }];
}

/** A method that an ACL file knows by the name of the one that does most nearly the same. */
function like(request: string, [method, { rule, instanceOf }]: Entry): Entry {
  return [method, { rule: { ...(rule as Demand), request }, instanceOf }];
}

const anywhere = (method: DescMethod, needs: Permission): Entry => [method, { rule: { needs } }];
const probe = (method: DescMethod): Entry => [method, { rule: 'probe' }];

const named = ({ instanceName }: { instanceName: string }): string => parseInstanceName(instanceName);
const leased = ({ lease }: { lease?: { instanceName: string } }): string => named(lease ?? { instanceName: '' });
const scoped = ({ name }: { name: string }): string => parseScopedName(name, 'name').instance;
const resource =
  (parseBlobName: (name: string) => { instance: string }) =>
  ({ resourceName }: { resourceName: string }): string =>
    (isLogName(resourceName) ? parseLogName : parseBlobName)(resourceName).instance;

/** What each gRPC method asks of its caller. One that is not here is refused to everyone. */
export const METHOD_RULES: ReadonlyMap<DescMethod, MethodRule> = new Map([
  probe(Health.method.check),
  probe(Health.method.watch),
  anywhere(ServerReflection.method.serverReflectionInfo, 'read'),
  anywhere(OlderServerReflection.method.serverReflectionInfo, 'read'),
  anywhere(Access.method.whoAmI, 'read'),
  anywhere(Access.method.createKey, 'admin'),
  anywhere(Access.method.listKeys, 'admin'),
  anywhere(Access.method.revokeKey, 'admin'),
  // A developer who may only read the cache still wants to know why a build missed it.
  anywhere(PublishBuildEvent.method.publishLifecycleEvent, 'read'),
  anywhere(PublishBuildEvent.method.publishBuildToolEventStream, 'read'),
  // These show a build only to one who may read each instance that it used.
  anywhere(QueryBuildEvents.method.queryEventStreams, 'read'),
  anywhere(NewerQueryBuildEvents.method.queryEventStreams, 'read'),
  anywhere(Builds.method.explain, 'read'),
  anywhere(Runs.method.listOutputs, 'read'),
  anywhere(ApiService.method.getInvocation, 'read'),
  anywhere(ApiService.method.getLog, 'read'),
  // Their requests name no instance, so their handlers finish the check.
  like('Execute', anywhere(ApiService.method.run, 'execute')),
  like('Execute', anywhere(ApiService.method.executeWorkflow, 'write')),
  like('Execute', within(Runs.method.startRun, 'execute', named)),
  like('UpdateBotSession', within(Runners.method.beginRun, 'work', named)),
  like('UpdateBotSession', within(Runners.method.appendLog, 'work', leased)),
  like('UpdateBotSession', within(Runners.method.beginStep, 'work', leased)),
  like('UpdateBotSession', within(Runners.method.addSnapshot, 'work', named)),
  anywhere(Builds.method.purge, 'admin'),
  anywhere(Builds.method.listPurges, 'admin'),
  ...Repos.methods.map((method) => anywhere(method, 'admin')),

  within(Capabilities.method.getCapabilities, 'read', named),
  within(ContentAddressableStorage.method.findMissingBlobs, 'read', named),
  within(ContentAddressableStorage.method.batchReadBlobs, 'read', named),
  within(ContentAddressableStorage.method.getTree, 'read', named),
  within(ContentAddressableStorage.method.batchUpdateBlobs, 'upload', named),
  like('BatchReadBlobs', within(ContentAddressableStorage.method.splitBlob, 'read', named)),
  like('BatchUpdateBlobs', within(ContentAddressableStorage.method.spliceBlob, 'upload', named)),
  within(ByteStream.method.read, 'read', resource(parseReadName)),
  within(ByteStream.method.write, 'upload', resource(parseUploadName)),
  within(ByteStream.method.queryWriteStatus, 'upload', resource(parseUploadName)),
  within(ActionCache.method.getActionResult, 'read', named),
  within(ActionCache.method.updateActionResult, 'write', named),
  within(ReferenceStorage.method.status, 'read', named),
  within(ReferenceStorage.method.getReference, 'read', named),
  within(ReferenceStorage.method.updateReference, 'write', named),
  // Having the server download what it lacks takes `upload` too.
  within(Fetch.method.fetchBlob, 'read', named),
  within(Fetch.method.fetchDirectory, 'read', named),
  within(Push.method.pushBlob, 'write', named),
  within(Push.method.pushDirectory, 'write', named),
  within(LogStreamService.method.createLogStream, 'upload', ({ parent }) => parseLogParent(parent).instance),

  within(Execution.method.execute, 'execute', named),
  within(Execution.method.waitExecution, 'read', scoped),
  within(Operations.method.getOperation, 'read', scoped),
  within(Operations.method.waitOperation, 'read', scoped),
  within(Operations.method.listOperations, 'read', ({ name }) => instanceOfCollection(name)),
  // For another caller's operation, these take `write` too.
  within(Operations.method.cancelOperation, 'execute', scoped),
  within(Operations.method.deleteOperation, 'execute', scoped),
  within(Bots.method.createBotSession, 'work', ({ parent }) => parseInstanceName(parent, 'parent')),
  within(Bots.method.updateBotSession, 'work', scoped),
]);
