// Reports the directives that are unknown, misspelt, misplaced or only partly honoured.

import { distance } from 'fastest-levenshtein';
import { nearestName } from '../../config/diagnostics.ts';
import { RESTRICTS_ACCESS } from '../../config/httpd/conditions.ts';
import { accepts } from '../../config/overlay.ts';
import { tlsVariable } from '../expression/tls-variables.ts';
import { CLOSED, type DirectiveUse, failClosed, noteNoEffect, warnUnsupported } from './module.ts';

/** About httpd's own processes, files and index pages, of which there are none here. */
const NO_EFFECT_HERE = new RegExp(
  `^(?:${`LoadModule LoadFile User Group ServerAdmin ServerSignature ServerTokens ServerLimit ServerType Port PidFile Mutex LockFile
    ScoreBoardFile CoreDumpDirectory DefaultRuntimeDir Start(?:Servers|Threads) (?:Min|Max)Spare(?:Servers|Threads) Thread\\w+ MaxClients
    MaxRequest\\w+ MaxConnectionsPerChild MaxMemFree AsyncRequestWorkerFactor ListenBacklog (?:Send|Receive)BufferSize AcceptFilter
    KeepAlive KeepAliveTimeout MaxKeepAliveRequests GracefulShutdownTimeout RequestReadTimeout Enable(?:Sendfile|MMAP)
    HostnameLookups ExtendedStatus ErrorLog ErrorLogFormat BufferedLogs RewriteLog RewriteLogLevel NameVirtualHost
    TypesConfig MIMEMagicFile DefaultType AddIcon\\w* AddAlt\\w* AddDescription DefaultIcon Index\\w+ ReadmeName HeaderName AddLanguage
    LanguagePriority ForceLanguagePriority DAVLockDB ScriptSock DispatcherNoServerHeader Deflate(?!AlterETag)\\w+ Brotli\\w+
    SSLSessionCache\\w* SSLRandomSeed SSLPassPhraseDialog SSLCryptoDevice SSLProxyEngine SSLVerifyDepth ProxyIOBufferSize
    ProxyReceiveBufferSize Proxy100Continue FilterTrace MacroIgnore\\w+`
    .split(/\s+/)
    .join('|')})$`,
  'i',
);

const TURNS_OFF_WHAT_IS_ABSENT =
  /^(?:UserDir disabled|DispatcherSSINoCache (?:Off|0)|SecRuleEngine (?:Off|DetectionOnly)|SSL(?:Compression|UseStapling|InsecureRenegotiation) Off)$/i;

/** `check` makes an error of each warning that starts with these words. */
export const MISSPELT = 'there is no directive';
const READ_BY_THE_PARSER = ['Include', 'IncludeOptional', 'Define', 'UnDefine', 'ServerRoot'];
/** Real directives whose names are within two letters of one that we know. */
const CLOSE_TO_OURS = /^(?:SSLCACertificate(?:File|Path)|SSLProxy\w+|Protocols?|SetInputFilter|Action|Script)$/i;
const ACCESS_DIRECTIVES = /^(?:Require|Order|Allow|Deny|Satisfy|Auth)/;

/** `SSLOptions` is no misspelling of `Options`. */
const isRealName = (name: string, similar: string): boolean =>
  CLOSE_TO_OURS.test(name) || name.toLowerCase().includes(similar.toLowerCase());

/** Reports a directive that no module declares. Returns true if it is merely one without a meaning here. */
export function reportUnknown(use: DirectiveUse, known: readonly string[]): boolean {
  const { name, text } = use;
  if (NO_EFFECT_HERE.test(name) || TURNS_OFF_WHAT_IS_ABSENT.test(`${name} ${text}`)) return true;
  const similar = nearestName(name, [...known, ...READ_BY_THE_PARSER]);
  if (similar && distance(name.toLowerCase(), similar.toLowerCase()) <= 2 && !CLOSE_TO_OURS.test(name)) {
    const mayRestrict = ACCESS_DIRECTIVES.test(similar) || RESTRICTS_ACCESS.test(name);
    const message = `${MISSPELT} ${name}${mayRestrict ? '' : ', so this has no effect'}`;
    use.inputs.diagnostics.warning('directive-unsupported', use.place, message, `Did you mean ${similar}?`);
    if (!mayRestrict) return false;
  }
  const isMistypedRule =
    similar !== undefined && ACCESS_DIRECTIVES.test(similar) && Math.abs(similar.length - name.length) < 2;
  const finding = { code: 'access-unsupported', file: use.place.file } as const;
  if (
    /^Sec/i.test(name) &&
    RESTRICTS_ACCESS.test(name) &&
    use.inputs.accepted.some((entry) => accepts(entry, finding))
  ) {
    use.inputs.diagnostics.warning(finding.code, use.place, `${name} is not enforced, which the overlay accepts`);
  } else if (RESTRICTS_ACCESS.test([name, ...use.words].join(' ')) || isMistypedRule)
    failClosed(use, isMistypedRule ? `${name} (did you mean ${similar}?)` : name);
  else if (/^SSLProxy(?:Verify|CheckPeer|CACertificate)/i.test(name))
    warnUnsupported(use, name, 'Certificates are always verified. Name a private authority in NODE_EXTRA_CA_CERTS.');
  else warnUnsupported(use, name, similar && !isRealName(name, similar) ? `Did you mean ${similar}?` : undefined);
  return false;
}

const names = (text: string): RegExp => new RegExp(`^(?:${text.trim().split(/\s+/).join('|')})$`, 'i');

/** httpd refuses these inside a section. They are read from the server or the virtual host alone. */
const NOT_IN_A_SECTION =
  names(`ServerName ServerAlias DocumentRoot Listen AllowEncodedSlashes TraceEnable UseCanonicalName
  LimitRequest(?:Line|Fields|FieldSize) CustomLog GlobalLog TransferLog LogFormat RewriteMap RemoteIP\\w+ ProxyTimeout Timeout ProxyRemote\\w*
  ProxyVia SSLEngine SSLCertificate\\w+ SSLHonorCipherOrder SSLStrictSNIVHostCheck StrictHostCheck
  AliasMatch ScriptAliasMatch DispatcherUseForwardedHost SSI(?:Start|End)Tag`);
/** There is one of each for the whole server. */
const NOT_IN_A_HOST = names(
  'Listen Dispatcher(?:KeepAliveTimeout|Log|LogLevel|CACertificateFile|CertificateFile|CheckPeerCN)',
);
/** httpd knows these, and would give them a value. */
const UNSET_VARIABLES =
  /%\{(?:REQUEST_LOG_ID|CONN_LOG_ID|REMOTE_IDENT|SERVER_ADMIN|SCRIPT_USER|SCRIPT_GROUP|API_VERSION|CONTEXT_PREFIX)\}/i;
const TLS_VARIABLES = /%\{SSL:(\w+)\}|%\{(\w+)\}s/gi;
/** Variables by which httpd's own modules are steered. */
const STEERING_VARIABLES =
  /(?:^|[\s"=,[])(force-gzip|gzip-only-text\/html|force-no-vary|nokeepalive|no-cache|downgrade-1\.0|force-response-1\.0|force-proxy-request-1\.0|proxy-[a-z-]+|suppress-error-charset)(?![\w-])/i;

function unsetVariableIn(text: string): string | undefined {
  const unknown = [...text.matchAll(TLS_VARIABLES)].find(([, one, other]) => !tlsVariable(one ?? other ?? ''));
  return (UNSET_VARIABLES.exec(text) ?? unknown)?.[0];
}

/** Reports a known directive whose place or arguments are not honoured. */
export function reportPartlyHonoured(use: DirectiveUse, isInMainServer: boolean): void {
  const { name, text, section, place, inputs } = use;
  const home =
    NOT_IN_A_HOST.test(name) && !isInMainServer
      ? 'the main server'
      : NOT_IN_A_SECTION.test(name) && section
        ? 'the server or a <VirtualHost>'
        : undefined;
  if (home)
    inputs.diagnostics.warning('directive-misplaced', place, `${name} has no effect here`, `Move it to ${home}.`);
  const unset = /^(?:Rewrite|(?:Request)?Header)/i.test(name) ? unsetVariableIn(text) : undefined;
  if (unset)
    inputs.diagnostics.warning('directive-unsupported', place, `${unset} is not supported, and never has a value`);
  const steering = /^(?:SetEnv|BrowserMatch)/i.test(name)
    ? STEERING_VARIABLES.exec(use.words.slice(/^SetEnv$/i.test(name) ? 0 : 1).join(' '))?.[1]
    : undefined;
  if (steering) noteNoEffect(use, `The variable ${steering}`, 'only your own rules read it');
}

const SECTIONS =
  `VirtualHost Directory DirectoryMatch Files FilesMatch Location LocationMatch Proxy ProxyMatch Limit LimitExcept
  ElseIf RequireAll RequireAny RequireNone IfModule IfDefine IfFile IfVersion Macro`.split(/\s+/);

/** It may hold an access rule, so its scope is closed. */
export function reportUnknownSection(use: DirectiveUse): void {
  const similar = nearestName(use.name, SECTIONS);
  if (!similar || distance(use.name.toLowerCase(), similar.toLowerCase()) > 2) {
    failClosed(use, `<${use.name}>`, 'may hold access rules');
    return;
  }
  use.scope.set(CLOSED, use.place);
  const message = `${MISSPELT} <${use.name}>, so every request in its scope is answered with 403`;
  use.inputs.diagnostics.warning('directive-unsupported', use.place, message, `Did you mean <${similar}>?`);
}
