# MediaMTX on loopback alone, with no STUN server. The tests replace the two port numbers.
logLevel: info
api: false
metrics: false
pprof: false
playback: false
rtsp: false
hls: false
rtmpAddress: 127.0.0.1:1935
srtAddress: 127.0.0.1:1935
webrtcAddress: 127.0.0.1:8889
webrtcLocalUDPAddress: 127.0.0.1:8889
webrtcLocalTCPAddress: ""
webrtcIPsFromInterfaces: false
webrtcAdditionalHosts: [127.0.0.1]
webrtcICEServers2: []
paths:
  live/it:
