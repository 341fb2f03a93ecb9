import { connect } from 'node:http2';
import { create, toBinary } from '@bufbuild/protobuf';
import { BuildStatus_Result, PublishBuildEvent } from '../dist/proto/build-events.js';
import { RequestMetadataSchema } from '../dist/proto/reapi.js';

/** A call of one message, encoded beforehand. */
export function prepare({ parent, name, input }, request) {
  const message = toBinary(input, create(input, request));
  const body = Buffer.concat([Buffer.alloc(5), message]);
  body.writeUInt32BE(message.length, 1);
  return { path: `/${parent.typeName}/${name}`, body };
}

export function metadataHeader(fields) {
  const metadata = create(RequestMetadataSchema, { toolDetails: { toolName: 'bench' }, ...fields });
  const value = Buffer.from(toBinary(RequestMetadataSchema, metadata)).toString('base64');
  return { 'build.bazel.remote.execution.v2.requestmetadata-bin': value };
}

/** Ends a build, which makes the server compact its requests. */
export function endOfBuild(invocationId) {
  const value = { invocationStatus: { result: BuildStatus_Result.COMMAND_SUCCEEDED } };
  const event = { event: { case: 'invocationAttemptFinished', value } };
  const buildEvent = { streamId: { invocationId }, sequenceNumber: 1n, event };
  return prepare(PublishBuildEvent.method.publishLifecycleEvent, { buildEvent });
}

/** gRPC with no library. It reads only an answer's status, so it costs far less than the server that it loads. */
export class RawClient {
  #session;

  constructor(port) {
    this.#session = connect(`http://127.0.0.1:${port}`, { settings: { initialWindowSize: 1 << 24 } });
    this.#session.on('connect', () => this.#session.setLocalWindowSize(1 << 26));
  }

  call({ path, body }, headers) {
    const fixed = { ':method': 'POST', ':path': path, 'content-type': 'application/grpc', te: 'trailers' };
    return new Promise((resolve, reject) => {
      const check = ({ 'grpc-status': status, 'grpc-message': message }) => {
        if (status === '0') resolve();
        else if (status) reject(new Error(`${path}: ${decodeURIComponent(message)}`));
      };
      const stream = this.#session.request({ ...fixed, ...headers });
      stream.on('response', check).on('trailers', check).on('error', reject).resume().end(body);
    });
  }

  close() {
    this.#session.destroy();
  }
}
