_target_: torchchan.trackers.ICITracker
label: ICITracker
inputs: {data: data}
subcarriers: ${link.subcarriers}
prefix: ${link.prefix}
constellation: ${link.constellation}
passes: 2
doppler: null  # a bank of six
