import { memoize } from '../base/memo.ts';
import type { Place } from '../config/diagnostics.ts';
import type { HeaderList } from '../http/headers.ts';
import type { Body, Request } from '../http/message.ts';
import type { Captures } from '../pattern/pcre.ts';
import type { Scope } from './scope.ts';

/** Something that happened to a request, for `explain`. */
export interface Step {
  readonly kind: 'rewrite' | 'redirect' | 'alias' | 'proxy' | 'access' | 'handler';
  readonly text: string;
  readonly place: Place | undefined;
}

/** Ends a request with an answer of the server's own. */
export interface Stop {
  readonly kind: 'stop';
  readonly status: number;
  readonly location?: string;
  readonly headers?: HeaderList;
}

export interface ProxyTarget {
  readonly kind: 'proxy';
  /** `http://host:port`, which no visitor had a say in. */
  readonly origin: string;
  readonly target: string;
  /** The URL as the rule made it, which is what `<Proxy>` matches. */
  readonly written: string;
  readonly timeouts: { readonly connectMs: number; readonly silenceMs: number };
}

export function stop(status: number, location?: string): Stop {
  return { kind: 'stop', status, location };
}

/** What may differ between two requests for one URL. */
export type Visitor = Pick<Exchange, 'headers' | 'client'>;

/** A question about the visitor, and its answer. */
export interface Probe {
  readonly read: (visitor: Visitor) => unknown;
  readonly result: unknown;
}

/** What the rules made of one request, kept for others like it (see replay.ts). */
export interface Way
  extends Readonly<
      Pick<
        Exchange,
        'server' | 'uri' | 'query' | 'filename' | 'root' | 'scope' | 'env' | 'vary' | 'captures' | 'rewritingEnded'
      >
    >,
    Pick<Request, 'method' | 'host' | 'scheme' | 'protocol'> {
  readonly localAddress: string;
  /** The one second for which it holds, if it is perishable. */
  readonly second: number | undefined;
  readonly probes: readonly Probe[];
  /** The URL that the farm was given. */
  url: Request['url'] | undefined;
}

/** The same function for the same name, so that it is noted once however many rules ask. */
export const headerReader = memoize(
  256,
  (key) =>
    ({ headers }: Visitor): string | undefined =>
      headers.get(key),
);

/** How a request came to be. */
export type Cause =
  | { readonly kind: 'visitor' }
  | { readonly kind: 'redirect' | 'include'; readonly outer: Exchange }
  | { readonly kind: 'error-page'; readonly outer: Exchange; readonly status: number };

const NO_VARIABLES: ReadonlyMap<string, string> = new Map();

/** One request on its way through the Apache layer: httpd's request record. Text holds one byte a character. */
export class Exchange {
  /** The decoded path, which rewrites may change. */
  uri: string;
  query: string | undefined;
  /** The file that the path maps to, and the document root or alias that it must stay within. */
  filename: string;
  root = '';
  /** No rule may decide anything by these two except through `observe`. */
  headers: HeaderList;
  client: string;
  /** While they are being noted. Undefined also once the result has turned out to hold for this request alone. */
  probes: Probe[] | undefined;
  way: Way | undefined;
  isPerishable = false;
  user: string | undefined;
  /** The sections that apply, merged. */
  scope: Scope;
  /** By lower-case name. */
  env = NO_VARIABLES;
  private ownEnv: Map<string, string> | undefined;
  /** The groups of the last regex in an expression. */
  captures: Captures = [];
  /** Request headers that a decision depended on. */
  vary: readonly string[] | undefined;
  /** Set by rewrite flags. */
  cookies: string[] | undefined;
  forcedType: string | undefined;
  forcedHandler: string | undefined;
  rewritingEnded: boolean;
  /** The response, while its headers are being worked on. */
  status: number;
  responseHeader: ((key: string) => string | undefined) | undefined;
  steps: Step[] | undefined;
  /** The visitor's own request. */
  readonly first: Exchange;
  readonly depth: number;
  /** Counted on `first`. */
  innerRequests = 0;
  /** Kept on `first`: the files and streams that were fetched for it, which an error must not leave open. */
  openBodies: Body[] | undefined;

  constructor(
    readonly request: Request,
    /** The scope of the virtual host. */
    readonly server: Scope,
    /** The path as it came, decoded. */
    readonly firstUri: string,
    readonly cause: Cause,
    readonly now: number,
  ) {
    const outer = cause.kind === 'visitor' ? undefined : cause.outer;
    this.uri = firstUri;
    this.filename = firstUri;
    this.query = request.url.query;
    this.headers = request.headers;
    this.client = outer?.client ?? request.client;
    this.scope = server;
    this.status = cause.kind === 'error-page' ? cause.status : 200;
    this.first = outer?.first ?? this;
    this.depth = outer ? outer.depth + 1 : 0;
    this.steps = outer?.steps;
    this.rewritingEnded = cause.kind !== 'include' && (outer?.rewritingEnded ?? false);
    if (!outer) return;
    this.cookies = outer.cookies;
    const prefix = cause.kind === 'include' ? '' : 'redirect_';
    for (const [name, value] of outer.env) this.setVariable(prefix + name, value);
    if (!prefix) return;
    this.setVariable('redirect_status', `${this.status}`);
    this.setVariable('redirect_url', outer.uri);
  }

  /** Undefined removes it. */
  setVariable(key: string, value: string | undefined): void {
    this.ownEnv ??= new Map(this.env);
    this.env = this.ownEnv;
    if (value === undefined) this.ownEnv.delete(key);
    else this.ownEnv.set(key, value);
  }

  variesOn(header: string): void {
    if (header.toLowerCase() === 'host') return;
    if (!this.vary?.includes(header)) this.vary = [...(this.vary ?? []), header];
  }

  /** Asks a question about the visitor. */
  observe<Result>(read: (visitor: Visitor) => Result): Result {
    const result = read(this);
    if (this.probes?.every((probe) => probe.read !== read)) this.probes.push({ read, result });
    return result;
  }

  /** Marks the result as depending on the time, a map or a file. */
  perishable<Value>(value: Value): Value {
    this.isPerishable = true;
    return value;
  }

  /** Marks the result as good for this request alone. */
  unrepeatable<Value>(value: Value): Value {
    this.probes = undefined;
    return value;
  }
}
