import { once } from 'node:events';
import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { TLSSocket, type TlsOptions } from 'node:tls';
import { describeError, errorCode } from '../base/errors.ts';
import { digestOf } from '../cache/sidecar.ts';
import { hostAndPort, plainAddress } from '../http/address.ts';
import { bodyLength, errorReply, type Peer, type Reply } from '../http/message.ts';
import { type Front, MAX_HEAD_BYTES } from './front.ts';
import { Lane, type LaneHost } from './lane.ts';
import { Loan } from './loan.ts';
import { parseFailureReply, serveParsed } from './node-path.ts';
import type { Address, Listening, Timeouts } from './settings.ts';
import { headWithoutUpgrade, isWebSocket, serveWebSocket } from './websocket.ts';
import { hangUp, lastWords } from './wire.ts';

const BACKLOG = 4096;
/** Node's parser reads ahead without limit while nothing is being written. */
const MOST_PIPELINED = 256;

interface Connection {
  readonly peer: Peer;
  /** Undefined once Node's parser has the connection for good. */
  lane: Lane | undefined;
  /** The latest request that Node's parser read from it. */
  response: ServerResponse | undefined;
  /** How many of its requests wait for their turn. */
  queued: number;
  /** Node's parser has given up on it. */
  failed: boolean;
}

/** Binds a server. Throws one clear line if it cannot. */
export async function bind(server: Server, { host, port }: Address): Promise<number> {
  try {
    await once(server.listen({ host, port, backlog: BACKLOG }), 'listening');
  } catch (error) {
    const causes: Record<string, string> = {
      EADDRINUSE: 'the port is in use',
      EACCES: 'permission denied',
      EADDRNOTAVAIL: 'this machine has no such address',
    };
    throw new Error(
      `cannot listen on ${hostAndPort(host, port)}: ${causes[errorCode(error) ?? ''] ?? describeError(error)}`,
    );
  }
  const bound = server.address();
  return typeof bound === 'object' && bound ? bound.port : port;
}

function peerOf(socket: Socket, front: Front): Peer {
  const address = plainAddress(socket.remoteAddress ?? '');
  // The session itself holds its keys, so only a digest of it goes to the render.
  const sessionId = (tls: TLSSocket): string =>
    Buffer.from(digestOf(tls.getSession() ?? Buffer.alloc(0)), 'base64url').toString('hex');
  return {
    address,
    localAddress: plainAddress(socket.localAddress ?? ''),
    localPort: socket.localPort ?? 0,
    tls: socket instanceof TLSSocket ? { cipher: socket.getCipher().name, sessionId: sessionId(socket) } : undefined,
    trusted: front.trusted(address),
    left: false,
  };
}

/** One listening socket and its connections. */
export class Listener implements LaneHost {
  private readonly server: Server;
  private readonly connections = new Map<Duplex, Connection>();
  /** What Node does with a new connection: attach its parser. */
  private readonly attachParser: (socket: Duplex) => void;
  private readonly loans = new WeakMap<Duplex, Connection>();
  private ticker: NodeJS.Timeout | undefined;

  constructor(
    readonly front: Front,
    readonly timeouts: Timeouts,
    private readonly tls: TlsOptions | undefined,
    private readonly usesLane: boolean,
  ) {
    const options = {
      maxHeaderSize: MAX_HEAD_BYTES,
      headersTimeout: timeouts.headMs,
      connectionsCheckingInterval: Math.min(1000, timeouts.headMs),
      keepAliveTimeout: timeouts.idleMs,
      requestTimeout: 0,
      requireHostHeader: false,
    };
    const server = tls
      ? createTlsServer({ ...options, ...tls, handshakeTimeout: timeouts.headMs })
      : createServer(options);
    this.server = server;
    // By default Node drops the lines after the 2,000th, `Authorization` or not.
    server.maxHeadersCount = 0;
    server.setTimeout(timeouts.stallMs, (socket) => this.onSilence(socket));

    const event = tls ? 'secureConnection' : 'connection';
    const nodeListeners = server.listeners(event);
    this.attachParser = (socket) => {
      for (const listener of nodeListeners) listener.call(server, socket);
    };
    server.removeAllListeners(event).on(event, (socket: Socket) => this.accept(socket));
    server.on('request', (incoming, response) => this.onRequest(incoming, response, false));
    server.on('checkContinue', (incoming, response) => this.onRequest(incoming, response, true));
    server.on('checkExpectation', (incoming, response) => this.onRequest(incoming, response, false));
    server.on('upgrade', (incoming, socket, head) => this.onUpgrade(incoming, socket, head));
    server.on('connect', (_, socket) => hangUp(socket, lastWords(errorReply(501), front.clock.now())));
    server.on('clientError', (error, socket) => this.onParseFailure(error, socket));
  }

  async listen(address: Address): Promise<Listening> {
    const port = await bind(this.server, address);
    this.server.on('error', (error) => this.front.notify('error', `cannot accept: ${describeError(error)}`, 'accept'));
    const tickMs = Math.min(1000, this.timeouts.headMs / 4, this.timeouts.stallMs / 4, this.timeouts.idleMs / 4);
    this.ticker = setInterval(() => {
      for (const { lane } of this.connections.values()) lane?.tick(tickMs);
    }, tickMs).unref();
    return { host: address.host, port, secure: this.tls !== undefined };
  }

  /** Stops accepting, and resolves when the requests in flight have been answered. */
  async drain(): Promise<void> {
    this.server.close();
    const sockets = [...this.connections];
    const closed = sockets.map(([socket]) => new Promise((done) => socket.once('close', done)));
    for (const [socket, { response, lane }] of sockets) {
      const leave = (): void => hangUp(socket);
      if (lane) lane.drain();
      else if (response && !response.writableFinished) response.once('finish', leave);
      else leave();
    }
    await Promise.all(closed);
    clearInterval(this.ticker);
  }

  parse({ socket }: Lane, stream: Duplex): void {
    const connection = this.connections.get(socket);
    if (!connection) return;
    connection.response = undefined;
    if (stream === socket) connection.lane = undefined;
    else this.loans.set(stream, connection);
    this.attachParser(stream);
  }

  destroy(): void {
    for (const socket of this.connections.keys()) socket.destroy();
  }

  private accept(socket: Socket): void {
    const peer = peerOf(socket, this.front);
    // What Node calls after an answer that closes the connection.
    socket.destroySoon = () => hangUp(socket);
    const lane = this.usesLane ? new Lane(socket, peer, this) : undefined;
    this.connections.set(socket, { peer, lane, response: undefined, queued: 0, failed: false });
    socket.on('error', () => socket.destroy());
    socket.once('close', () => {
      peer.left = true;
      this.connections.delete(socket);
    });
    if (!lane) this.attachParser(socket);
  }

  private connectionOf(stream: Duplex): Connection | undefined {
    return this.connections.get(stream) ?? this.loans.get(stream);
  }

  private onRequest(incoming: IncomingMessage, response: ServerResponse, awaitsContinue: boolean): void {
    const stream: Duplex = incoming.socket;
    const connection = this.connectionOf(stream);
    if (!connection) return;
    if (stream instanceof Loan) stream.watch(response);
    connection.response = response;
    const serve = (): void => {
      if (stream.writable) serveParsed(this.front, connection.peer, incoming, response, awaitsContinue);
    };
    if (response.socket) serve();
    else if (++connection.queued > MOST_PIPELINED) stream.destroy();
    else {
      // As in the lane, one after another; and none at all after an answer that closes the connection.
      response.once('socket', () => {
        connection.queued--;
        process.nextTick(serve);
      });
    }
  }

  private onUpgrade(incoming: IncomingMessage, socket: Duplex, rest: Buffer): void {
    const connection = this.connections.get(socket);
    // Behind an answer that is still on its way, it could not be answered in order.
    if (!connection || (connection.response && !connection.response.writableFinished)) socket.destroy();
    else if (isWebSocket(incoming)) void serveWebSocket(this.front, connection.peer, incoming, socket, rest);
    else {
      socket.unshift(Buffer.concat([headWithoutUpgrade(incoming), rest]));
      this.attachParser(socket);
    }
  }

  private onParseFailure(error: Error, stream: Duplex): void {
    const connection = this.connectionOf(stream);
    const reply = parseFailureReply(error);
    if (!connection || !reply) {
      stream.destroy();
      return;
    }
    // The parser reports each further chunk too; and bytes after a request that closes the connection get no answer.
    if (connection.failed || errorCode(error) === 'HPE_CLOSED_CONNECTION') return;
    connection.failed = true;
    const { response } = connection;
    const isHead = response?.req.method === 'HEAD' && !response.req.complete;
    const refusal: Reply = isHead ? { ...reply, body: { kind: 'omitted', length: bodyLength(reply.body) } } : reply;
    const refuse = (): void => hangUp(stream, lastWords(refusal, this.front.clock.now()));
    if (response?.writableEnded && !response.shouldKeepAlive) return;
    if (!response || response.writableFinished) refuse();
    // The fault is in a later request, so the answers before it go out first.
    else if (response.req.complete) response.once('close', refuse);
    else if (response.headersSent) hangUp(stream);
    else if (response.socket) refuse();
    else response.once('socket', refuse);
  }

  /** Silence is fine while the render is at work, and not while it is the visitor's turn. */
  private onSilence(socket: Duplex): void {
    const response = this.connections.get(socket)?.response;
    const awaitsVisitor = response && !response.req.complete && response.req.readableLength === 0;
    if (!response || response.writableFinished || awaitsVisitor || socket.writableLength > 0) socket.destroy();
    else if (socket instanceof Socket) socket.setTimeout(this.timeouts.stallMs);
  }
}
