// The primary reads and checks all certificates, and hands them to the workers. A worker that is started later thus
// gets the last good pair too, and not the broken one on disk.

import { randomBytes, X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { describeError, errorCode } from '../base/errors.ts';
import type { Notify } from '../base/notify.ts';
import type { CompiledConfiguration } from '../load/load.ts';
import type { RenderTls } from '../render/connector.ts';
import type { Host } from '../site/hosts.ts';
import { checkKeyPair, type KeyPair, keyPairOf } from '../site/modules/access/ssl.ts';
import { SERVER_NAME } from '../site/urls.ts';
import type { CertificateFiles } from './settings.ts';

/** Plain data, which is sent to the workers. */
export interface Certificates {
  /** From `--tls-cert`: for clients that name no host, and for hosts with no certificate of their own. */
  readonly flags: KeyPair | undefined;
  /** By `certificateKeyOf`. */
  readonly hosts: ReadonlyMap<string, KeyPair>;
  readonly render: Pick<RenderTls, 'ca' | 'cert' | 'key'>;
  /** Shared by the workers, so that a session can be resumed on any of them. */
  readonly ticketKeys: Uint8Array;
}

const TICKET_KEY_BYTES = 48;

/** Names a virtual host in a way that outlasts a reload. */
export function certificateKeyOf({ scope, addresses }: Host): string {
  return JSON.stringify([scope.get(SERVER_NAME).name, addresses]);
}

function readPemFile(flag: string, path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch (error) {
    throw new Error(`${flag}: cannot read ${path} (${errorCode(error) ?? describeError(error)})`);
  }
}

function orNamedError<Value>(what: string, value: Value, check: (value: Value) => unknown): Value {
  try {
    check(value);
    return value;
  } catch (error) {
    throw new Error(`${what}: ${describeError(error)}`);
  }
}

function readPair(flag: string, cert: string | undefined, key = cert): KeyPair | undefined {
  if (cert === undefined || key === undefined) return undefined;
  const pair = { cert: readPemFile(`${flag}-cert`, cert), key: readPemFile(`${flag}-key`, key) };
  return orNamedError(`${flag}-cert and ${flag}-key`, pair, checkKeyPair);
}

function readAuthorities(path: string | undefined): string | undefined {
  return path && orNamedError('--render-ca', readPemFile('--render-ca', path), (text) => new X509Certificate(text));
}

/** Throws one clear line if a file that a flag names cannot be used. */
export function checkCertificateFiles({ tlsCert, tlsKey, renderCa, renderCert, renderKey }: CertificateFiles): void {
  readPair('--tls', tlsCert, tlsKey);
  readPair('--render', renderCert, renderKey);
  readAuthorities(renderCa);
}

/** Whatever cannot be used is reported, and stays as it was in `previous`. Flags win over directives. */
export function loadCertificates(
  { site }: CompiledConfiguration,
  files: CertificateFiles,
  previous: Certificates | undefined,
  notify: Notify,
): Certificates {
  const renew = <Value>(old: Value | undefined, read: () => Value | undefined): Value | undefined => {
    try {
      return read();
    } catch (error) {
      if (old) notify('error', `a certificate was not renewed, and the old one stays in use. ${describeError(error)}`);
      return old;
    }
  };
  const hosts = new Map<string, KeyPair>();
  for (const host of site ? [site.hosts.main, ...site.hosts.virtual] : []) {
    const [key, pair] = [certificateKeyOf(host), keyPairOf(host.scope)];
    const usable = renew(
      previous?.hosts.get(key),
      () => pair && orNamedError(host.scope.get(SERVER_NAME).name, pair, checkKeyPair),
    );
    if (usable && !hosts.has(key)) hosts.set(key, usable);
  }
  const configured = site?.options.renderTls;
  const { ca: oldAuthorities, cert, key } = previous?.render ?? {};
  const own = configured?.cert === undefined ? undefined : { cert: configured.cert, key: configured.cert };
  const client = renew(
    cert && key ? { cert, key } : undefined,
    () =>
      readPair('--render', files.renderCert, files.renderKey) ??
      (own && orNamedError('DispatcherCertificateFile', own, checkKeyPair)),
  );
  return {
    flags: renew(previous?.flags, () => readPair('--tls', files.tlsCert, files.tlsKey)),
    hosts,
    // A pair that never worked is passed on as it is, so that the start fails and says why.
    render: { ca: renew(oldAuthorities, () => readAuthorities(files.renderCa)) ?? configured?.ca, ...(client ?? own) },
    ticketKeys: randomBytes(TICKET_KEY_BYTES),
  };
}
