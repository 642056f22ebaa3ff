"""Files, trees and histograms. The only place that opens inputs."""
