// The `Dispatcher*` directives of Adobe's module.

import type { Level } from '../../base/notify.ts';
import type { DispatcherConfig } from '../../config/any/model.ts';
import type { Request } from '../../http/message.ts';
import { parseHost } from '../../http/url.ts';
import {
  choice,
  DirectiveError,
  type Module,
  onlyWord,
  onOff,
  type PemFile,
  pathOf,
  readPem,
  single,
  wholeNumber,
} from '../directives/module.ts';
import { type Scope, setting } from '../directives/scope.ts';
import { MODULE_LOG_LEVEL, TRACES_REWRITES } from './core.ts';
import { logTarget } from './log-config.ts';

export const CONFIG = setting<DispatcherConfig | undefined>(undefined);
export const PASSES_ERROR = setting<(status: number) => boolean>(() => false);
export const DECLINES_ROOT = setting(false);
export const RESTRICTS_UNCACHEABLE = setting(false);
export const USES_PROCESSED_URL = setting(false);
const USES_FORWARDED_HOST = setting(false);
const KEEP_ALIVE_SECONDS = setting<number | undefined>(undefined);
const LOG = setting<string | undefined>(undefined);
const LOG_LEVEL = setting<Level | undefined>(undefined);
const AUTHORITIES = setting<PemFile | undefined>(undefined);
const CLIENT_CERTIFICATE = setting<PemFile | undefined>(undefined);
const CHECKS_NAME = setting(true);

/** `0`, `1`, or ranges such as `400-404,501`. */
function readPassError(word: string): (status: number) => boolean {
  if (/^(?:0|1|on|off)$/i.test(word)) return (status) => status >= 400 && /1|on/i.test(word);
  if (!/^\d{3}(?:-\d{3})?(?:,\d{3}(?:-\d{3})?)*$/.test(word))
    throw new DirectiveError(`"${word}" is not 0, 1 or a list such as 400-404,501`);
  const ranges = word.split(',').map((range) => range.split('-').map(Number));
  return (status) => status >= 400 && ranges.some(([low = 0, high = low]) => status >= low && status <= high);
}

export const dispatcher: Module = {
  directives: {
    DispatcherConfig: (use) => use.scope.set(CONFIG, use.inputs.dispatchers.get(pathOf(onlyWord(use), use))),
    DispatcherUseProcessedURL: onOff(USES_PROCESSED_URL),
    DispatcherPassError: single(PASSES_ERROR, readPassError),
    DispatcherDeclineRoot: onOff(DECLINES_ROOT),
    // The visitor's escapes always reach the render as they came.
    DispatcherNoCanonURL: onOff(setting(false)),
    DispatcherUseForwardedHost: onOff(USES_FORWARDED_HOST),
    DispatcherRestrictUncacheableContent: onOff(RESTRICTS_UNCACHEABLE),
    DispatcherKeepAliveTimeout: single(KEEP_ALIVE_SECONDS, wholeNumber),
    DispatcherLog: single(LOG, logTarget),
    DispatcherLogLevel: single(LOG_LEVEL, (word) =>
      choice<Level>(word, {
        error: 'error',
        warn: 'warn',
        info: 'info',
        debug: 'debug',
        trace: 'trace',
        0: 'error',
        1: 'warn',
        2: 'info',
        3: 'debug',
        4: 'trace',
      }),
    ),
    DispatcherCACertificateFile: single(AUTHORITIES, readPem),
    DispatcherCertificateFile: single(CLIENT_CERTIFICATE, readPem),
    DispatcherCheckPeerCN: onOff(CHECKS_NAME),
  },
};

export interface ModuleOptions {
  readonly keepAliveSeconds: number | undefined;
  readonly logFile: string | undefined;
  readonly logLevel: Level | undefined;
  readonly tracesRewrites: boolean;
  readonly renderTls: {
    readonly authorities: PemFile | undefined;
    /** It holds the key too. */
    readonly clientCertificate: PemFile | undefined;
    readonly checkName: boolean;
  };
}

export function moduleOptions(scope: Scope): ModuleOptions {
  return {
    keepAliveSeconds: scope.get(KEEP_ALIVE_SECONDS),
    logFile: scope.get(LOG),
    logLevel: scope.get(LOG_LEVEL) ?? scope.get(MODULE_LOG_LEVEL),
    tracesRewrites: scope.get(TRACES_REWRITES),
    renderTls: {
      authorities: scope.get(AUTHORITIES),
      clientCertificate: scope.get(CLIENT_CERTIFICATE),
      checkName: scope.get(CHECKS_NAME),
    },
  };
}

/** `DispatcherUseForwardedHost`. */
export function withForwardedHost(scope: Scope, request: Request): Request {
  const forwarded = scope.get(USES_FORWARDED_HOST)
    ? request.headers.get('x-forwarded-host')?.split(',')[0]?.trim()
    : undefined;
  const host = forwarded ? parseHost(forwarded) : undefined;
  return !host || 'problem' in host
    ? request
    : { ...request, host, headers: request.headers.set('Host', host.authority) };
}
